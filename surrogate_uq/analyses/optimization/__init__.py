"""Choosing a design under constraints on its failure probabilities.

``optimizer`` leads the way. ``learner`` buys runs for the surrogates in ``constraints`` and ``objective``, and
``search`` finds the design that is best by them. ``checks`` tests that design on the simulator, with the ``headroom``
that such a test needs, and ``describing`` makes the result.
"""
