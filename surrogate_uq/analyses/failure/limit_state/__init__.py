"""The posterior of the margin to failure."""
