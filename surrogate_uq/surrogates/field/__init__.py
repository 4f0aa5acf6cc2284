"""Curves and fields as outputs."""
