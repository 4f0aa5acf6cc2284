"""Propagation, sensitivity, quantiles, failure probabilities and small data."""
