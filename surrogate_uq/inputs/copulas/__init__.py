"""The named copulas.

Each takes its strength from exactly one keyword: its own parameter (``correlation`` or ``theta``), or ``pearson``
(between the inputs themselves), ``spearman`` or ``kendall``. A single number applies to every pair.
``inputs=`` names the inputs that it joins; the default is all of them.
"""

from .named import *  # noqa: F403
