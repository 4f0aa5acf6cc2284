"""The analyses as sections of a study file."""
