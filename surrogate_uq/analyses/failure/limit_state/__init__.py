"""Surrogates of the margin to failure, whose zero is the limit state."""
