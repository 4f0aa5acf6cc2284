"""The analyses of a curve or a field, position by position."""
