"""Outputs that are curves: their positions, their ends, and the grid that all runs are put on."""
