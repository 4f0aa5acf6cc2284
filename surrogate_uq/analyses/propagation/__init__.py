"""The output's distribution, by Monte Carlo or by Taylor expansion."""
