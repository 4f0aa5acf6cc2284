"""Laws, copulas, the joint law and its transforms, and fitting to data."""

from . import copulas, laws

__all__ = ["copulas", "laws"]
