"""Bayesian defensive importance sampling."""
