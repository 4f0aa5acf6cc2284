"""The output's distribution, by Monte Carlo (``monte_carlo``) or by Taylor expansion (``taylor``)."""
