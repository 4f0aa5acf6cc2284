"""Sparse polynomial chaos."""
