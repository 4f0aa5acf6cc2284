"""How a run is made and read: formulas, Python functions, commands, templates and readers."""
