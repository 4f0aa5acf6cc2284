"""The named laws. Parameters are keywords that cannot be misread, and ``cv=`` may stand for ``std=``.

Every law also takes ``truncate=(low, high)``; its parameters are those of the law before truncation.
"""

from .named import *  # noqa: F403
