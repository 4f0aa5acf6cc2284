"""The kinds of simulator that a study file can name under [simulator]: one class each, listed in ``registry``."""
