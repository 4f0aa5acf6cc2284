"""Simulators: formulas, Python functions and external commands, with the run store and execution."""
