"""Bayesian defensive importance sampling (Bect et al., 2015).

``first_stage`` learns the limit state from runs that ``learning`` places. ``classification`` maps the surrogate's
failure regions on to a weighted ``population``. ``second_stage`` draws from that by the density in ``allocation``, runs
the draws, and leaves the estimate to ``estimator`` and the warnings to ``diagnostics``.
"""
