"""Runs that the user makes by hand: ``asking`` lists those that are wanted, and ``telling`` takes their results in."""
