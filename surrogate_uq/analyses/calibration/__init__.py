"""Learning the laws of some inputs from measurements of the outputs."""
