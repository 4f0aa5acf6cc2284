"""Comparing the families, and choosing or blending them."""
