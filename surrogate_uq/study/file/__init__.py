"""The study file: its sections, and the study that they describe."""
