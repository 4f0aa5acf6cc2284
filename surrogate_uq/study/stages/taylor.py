"""The section [taylor]: an output's mean and variance from its Taylor expansion about the inputs' means."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ...analyses.propagation.input_moments import standard_uncertainty
from ...analyses.propagation.taylor import check_inputs, run_count, taylor
from ...core.numeric import Array
from ...core.results import Result
from ..context import Context, Source
from ..file.schema import Fraction
from ..file.study import Study
from ..results.presentation import WHAT_IT_DOES, Presentation
from .base import On, Stage, is_paid, require_simulator

_CHECKING_RUNS = 8  # the random points at which ``taylor`` tests the expansion of a costly simulator


class TaylorStage(Stage):
    """The GUM's law of propagation of uncertainty, by finite differences. ``level`` is the coverage probability."""

    order: Literal[1, 2] = 1
    level: Fraction = 0.95
    on: On | None = None

    label = "Taylor expansion"
    presentation = {"taylor": Presentation(title="Uncertainty budget", question=WHAT_IT_DOES)}

    def _on(self, study: Study) -> str:
        """Return what is expanded. Unless the section says, it is the simulator if the study can run one."""
        if self.on is not None:
            return self.on
        if study.can_run:
            return "simulator"
        return "surrogate"

    def check(self, study: Study) -> None:
        require_simulator(study, self._on(study))
        check_inputs(study.inputs)
        for name, law in study.inputs.laws.items():
            standard_uncertainty(name, law)  # which refuses a law that has no finite variance

    @property
    def takes_differences(self) -> bool:
        return True

    def most_runs(self, study: Study) -> int:
        if not is_paid(self, study, self._on(study)):
            return 0
        return run_count(len(study.inputs.random), self.order, _CHECKING_RUNS)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        """Expand one output. On the simulator, all the section's outputs are expanded together, from the same runs."""
        study = context.study
        on = self._on(study)
        if on == "simulator":
            model = context.simulator(self.output, "taylor", stored=False)
            if model.costly:
                model = _corrected_for_rounding(model, context)
            result = taylor(model, study.inputs, order=self.order, level=self.level)
        else:
            result = taylor(context.model(output, on, "taylor"), study.inputs, order=self.order, level=self.level)
        if result.outputs:  # there are several, each with its own result
            return {"taylor": result.outputs[self.outputs(study).index(output)]}
        return {"taylor": result}


def _corrected_for_rounding(simulator: Source, context: Context) -> Source:
    """Return the simulator, with its outputs carried back to the exact points that were asked for.

    An input file's format, or a person, may round the inputs, which would spoil a finite difference. A parabola with
    no cross terms is fitted to the runs where they were really made. Its change between the two points is added.
    """
    inputs = context.inputs
    moments = [standard_uncertainty(name, law) for name, law in inputs.varying.laws.items()]
    means, stds = np.array(moments).T

    def parabola_terms(X: Array) -> Array:
        """Return 1, each standardised input, and its square, as the columns of an (n, 1 + 2 d) array."""
        standardised = (X[:, inputs.random] - means) / stds
        return np.column_stack([np.ones(len(X)), standardised, standardised**2])

    def evaluate(X: Array) -> Array:
        values = simulator(X)
        runs = context.campaign.plan(X, "")  # they have just been made, so this only looks them up
        made_at = context.campaign.table(runs).X
        if np.allclose(made_at, X, rtol=1e-12, atol=0):
            return values
        Y = values.reshape(len(X), -1)
        terms = parabola_terms(made_at)
        # The weights fall steeply away from the means, so that the fit follows the points of the finite differences
        # and not those that check the expansion. A run that crashed has no weight.
        has_values = np.isfinite(Y).all(axis=1, keepdims=True)
        squared_distance = np.sum(terms[:, 1:] ** 2, axis=1, keepdims=True)
        weights = has_values / (1 + squared_distance) ** 4
        coefficients = np.linalg.lstsq(weights * terms, weights * np.nan_to_num(Y))[0]
        correction = (parabola_terms(X) - terms) @ coefficients
        return values + correction.reshape(values.shape)

    return replace(simulator, function=evaluate)
