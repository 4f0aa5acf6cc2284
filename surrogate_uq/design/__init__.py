"""Designs of experiments: maximin Latin hypercubes, low-discrepancy sequences and their extension."""
