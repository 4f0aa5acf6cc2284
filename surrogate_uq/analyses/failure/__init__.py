"""Failure probabilities: Bayesian defensive importance sampling and the classical methods."""
