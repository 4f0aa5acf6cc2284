"""The Gaussian-process engine, and the estimators built on it.

- One process: ``kernels`` and their compiled ``loops``, the linear algebra in ``solution``, predictions in ``process``.
- Its hyperparameters: ``likelihood``, on the ``optimiser``.
- Its form: the moves in ``search``, their order in ``schedule``, and ``refitting`` on a fold. ``estimator`` joins them.
- With derivatives: ``gradient_process``, fitted by ``gradients`` and guarded by ``gradient_checks``.
- For awkward outputs: ``noise``, ``suspects`` and ``outliers``, ``censored``, and ``regimes``, which rests on
  ``partition`` and ``classifier``.
"""
