"""The analyses of independent runs: the sections [[wilks]], [[quantile]], [[extreme]] and [[bootstrap]].

They all take the first points of one stream of independent draws, so each run serves every one of them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy import stats

from ...analyses.posterior.number import Model
from ...analyses.samples import extremes, quantiles
from ...analyses.samples.resampling import bootstrap
from ...core import catalogue
from ...core.errors import require, require_choice
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Result
from ..context import Context
from ..file.schema import Count, Fraction
from ..file.study import Study
from ..results.presentation import WHAT_IT_DOES, Presentation
from .base import On, Stage, is_paid, require_simulator

_HUGE = np.finfo(float).max  # stands for infinity, which a sample may not hold
_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "std": np.std,
    "median": np.median,
    "skewness": stats.skew,
}


class WilksStage(Stage):
    """Wilks's tolerance bound, which holds ``probability`` of the output with ``confidence``, whatever its law.

    By default it makes the fewest runs that give such a bound.
    """

    probability: Fraction = 0.95
    confidence: Fraction = 0.95
    side: Literal["upper", "lower", "both"] = "upper"
    runs: Annotated[int, Field(ge=1, le=10**7)] | None = None

    label = "Wilks bound"
    many = True
    presentation = {"wilks": Presentation(title="Wilks bound", question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        require(study.can_run, "Wilks needs independent runs of the simulator; a table or a surrogate will not do.")
        quantiles.require_wilks_size(self.most_runs(study), self.probability, self.confidence, self.side)

    def most_runs(self, study: Study) -> int:
        return self.runs or quantiles.wilks_size(self.probability, self.confidence, side=self.side)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        """Find the bound. A crashed run could have given any value, so it counts as beyond each end of the bound."""
        X = context.independent_points(self.most_runs(context.study), paid=True)
        y = context.simulator(output, "independent")(X)
        crashed = int(np.isnan(y).sum())
        with_crashes_high = self._bound(y, crash_value=_HUGE)
        if not crashed:
            return {"wilks": with_crashes_high}

        with_crashes_low = self._bound(y, crash_value=-_HUGE)
        if self.side == "upper":
            bound = with_crashes_high.bound
        elif self.side == "lower":
            bound = with_crashes_low.bound
        else:
            bound = (with_crashes_low.bound[0], with_crashes_high.bound[1])
        needed = quantiles.wilks_size(self.probability, self.confidence, order=crashed + 1, side=self.side)
        require(
            np.abs(bound).max() < _HUGE,
            f"{crashed} of its runs crashed and may lie beyond any bound. Mend them, or set runs to {needed} or more.",
        )
        result = replace(with_crashes_high, bound=bound, _sample=np.sort(y[np.isfinite(y)]))
        return {"wilks": result.warned(catalogue.CRASHES_BEYOND_THE_BOUND(crashed=crashed))}

    def _bound(self, y: Array, crash_value: float) -> quantiles.WilksBound:
        """Return the bound from the outputs ``y``, of shape (n,), with ``crash_value`` in place of each NaN."""
        return quantiles.wilks(np.nan_to_num(y, nan=crash_value), self.probability, self.confidence, side=self.side)


class _SampleStage(Stage):
    """The base of the analyses that take a stated number of independent values, from the simulator or a surrogate."""

    runs: Annotated[int, Field(ge=10, le=10**7)]
    on: On = "simulator"

    many = True

    def check(self, study: Study) -> None:
        require_simulator(study, self.on)

    def most_runs(self, study: Study) -> int:
        if is_paid(self, study, self.on):
            return self.runs
        return 0

    def _sample(self, context: Context, output: str) -> tuple[Array, list[Note]]:
        """Return the output's values, without those of crashed runs, and the warnings for any result from them."""
        model = Model(context.model(output, self.on, "independent"), context.inputs)
        X = context.independent_points(self.runs, paid=model.costly)
        y = model.attempt(X[:, context.inputs.random])
        notes = model.warnings()
        if model.surrogate:
            notes.append(catalogue.VALUES_OF_A_SURROGATE())
        if np.isnan(y).any():
            notes.append(catalogue.CRASHES_LEFT_OUT(count=np.isnan(y).sum(), total=len(y)))
        return y[np.isfinite(y)], notes


class QuantileStage(_SampleStage):
    """A quantile of the output, with an interval from the sample's order statistics."""

    probability: Fraction

    label = "quantile interval"
    presentation = {"quantile_intervals": Presentation(question=WHAT_IT_DOES)}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        y, notes = self._sample(context, output)
        return {"quantile_intervals": quantiles.quantile_interval(y, self.probability).warned(*notes)}


class ExtremeStage(_SampleStage):
    """A quantile far in the tail, from the peaks over a ``threshold`` ("pot") or each ``block``'s extreme ("gev")."""

    probability: Fraction
    method: Literal["pot", "gev"] = "pot"
    threshold: float | None = None
    block: Count | None = None

    label = "extreme quantile"
    presentation = {"extreme_quantiles": Presentation(question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        super().check(study)
        extremes.check_options(self.probability, self.method, self.threshold, self.block)
        require(self.runs >= extremes.LEAST_RUNS, f"runs must be at least {extremes.LEAST_RUNS}.")

    def run(self, context: Context, output: str) -> dict[str, Result]:
        y, notes = self._sample(context, output)
        options = self.model_dump(include={"probability", "method", "threshold", "block"})
        return {"extreme_quantiles": extremes.extreme_quantile(y, **options).warned(*notes)}


class BootstrapStage(_SampleStage):
    """A statistic of the output, with an interval from resampling its values."""

    statistic: str = "mean"

    label = "bootstrap"
    presentation = {"bootstrap": Presentation(question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        super().check(study)
        require_choice("statistic", self.statistic, _STATISTICS)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        y, notes = self._sample(context, output)
        result = bootstrap(y, _STATISTICS[self.statistic], rng=context.study.rng("bootstrap"))
        return {"bootstrap": result.warned(*notes)}
