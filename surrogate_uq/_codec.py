"""The import path that release 1.0.0 gave for ``stored_as``."""

from .core.codec import stored_as as stored_as
