"""Monte Carlo, importance sampling, FORM, SORM and subset simulation."""
