"""Tables that stand among other text, as in a solver's log or report."""
