"""Bayesian calibration: learning the laws of some inputs, the parameters, from measurements of the outputs.

The package uses these words:

- A *run* is one call of the simulator. An *experiment* is one real test, made under some *conditions*.
- A *site* is something that can be measured: an output, at one position if the output is a curve.
- A *reading* is the value that one experiment gave at one site. The interface calls an outlier a *wild* reading.
- A *nuisance input* is a random input that is neither a parameter nor a condition.
- The *emulator* is the kriging that stands in for the simulator at the sites.

A calibration goes through the modules in this order:

1. ``api`` is the entry point. ``request``, ``measurements`` and ``model`` read its arguments.
2. ``evidence`` holds the readings, and ``unknowns`` what is to be learnt from them.
3. ``inference`` holds the runs, and ``buyer`` adds to them. ``distances`` says how well each fits the readings.
4. ``emulator_fit`` makes an ``emulator`` of the runs, and ``forward`` predicts each experiment with it.
5. ``likelihood`` compares those predictions with the readings, with the algebra of ``misfit`` and ``reweighting``.
6. ``sampler`` draws from the posterior.
7. ``revision`` updates the model of the ``noise`` from a ``diagnosis`` of the residuals, and step 5 follows again.
8. ``summary`` makes the ``result``. Its figures on the noise come from ``residuals``, its law from ``joint_law`` and
   ``density_fit``, and its warnings from ``checks`` and ``residual_checks``.
"""
