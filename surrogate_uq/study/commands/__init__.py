"""The work behind the commands other than ``run`` and ``tell``. Nothing here prints: that is left to ``cli``."""
