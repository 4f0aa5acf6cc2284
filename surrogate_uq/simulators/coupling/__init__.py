"""How a run is made: by a formula, a Python function, or an external command with its templates."""
