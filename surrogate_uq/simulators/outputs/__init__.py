"""What a study's outputs are, and how each is read from a run's files."""
