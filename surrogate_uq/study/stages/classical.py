"""Taylor's expansion, and the analyses of independent runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy import stats

from ...analyses.posterior.number import Model
from ...analyses.propagation.input_moments import standard_uncertainty
from ...analyses.propagation.taylor import check_inputs, run_count, taylor
from ...analyses.samples import extremes, quantiles
from ...analyses.samples.resampling import bootstrap
from ...core import catalogue
from ...core.errors import require, require_choice
from ...core.numeric import Array
from ...core.results import Result
from ..context import Context, Source
from ..file.schema import Count, Fraction
from ..file.study import Study
from ..results.presentation import WHAT_IT_DOES, Presentation
from .base import On, Stage, is_paid, require_simulator

_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "std": np.std,
    "median": np.median,
    "skewness": stats.skew,
}


def _recentred(source: Source, context: Context) -> Source:
    """A deck or a person may have rounded the inputs. A local parabola carries each output back to its point."""
    inputs = context.inputs
    centre, size = np.array([standard_uncertainty(*item) for item in inputs.varying.laws.items()]).T

    def terms(X: Array) -> Array:
        T = (X[:, inputs.random] - centre) / size
        return np.column_stack([np.ones(len(X)), T, T**2])

    def evaluate(X: Array) -> Array:
        values, made_at = source(X), context.campaign.table(context.campaign.plan(X, "")).X
        if np.allclose(made_at, X, rtol=1e-12, atol=0):
            return values
        Y, A = values.reshape(len(X), -1), terms(made_at)
        weights = np.isfinite(Y).all(axis=1, keepdims=True) / (1 + np.sum(A[:, 1:] ** 2, axis=1, keepdims=True)) ** 4
        return values + ((terms(X) - A) @ np.linalg.lstsq(weights * A, weights * np.nan_to_num(Y))[0]).reshape(
            values.shape
        )

    return replace(source, function=evaluate)


class TaylorStage(Stage):
    order: Literal[1, 2] = 1
    level: Fraction = 0.95
    on: On | None = None

    label = "Taylor expansion"
    presentation = {"taylor": Presentation(title="Uncertainty budget", question=WHAT_IT_DOES)}

    def _on(self, study: Study) -> str:
        return self.on or ("simulator" if study.can_run else "surrogate")

    def check(self, study: Study) -> None:
        require_simulator(study, self._on(study))
        check_inputs(study.inputs)
        for name, law in study.inputs.laws.items():
            standard_uncertainty(name, law)

    @property
    def takes_differences(self) -> bool:
        return True

    def most_runs(self, study: Study) -> int:
        return run_count(len(study.inputs.random), self.order, 8) * is_paid(self, study, self._on(study))

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, together = context.study, self.output is None and self._on(context.study) == "simulator"
        model = (
            context.simulator(None, "taylor", stored=False)
            if together
            else context.model(output, self._on(study), "taylor")
        )
        if isinstance(model, Source) and model.costly:
            model = _recentred(model, context)
        result = taylor(model, study.inputs, order=self.order, level=self.level)
        return {"taylor": result.outputs[self.outputs(study).index(output)] if result.outputs else result}


class WilksStage(Stage):
    probability: Fraction = 0.95
    confidence: Fraction = 0.95
    side: Literal["upper", "lower", "both"] = "upper"
    runs: Annotated[int, Field(ge=1, le=10**7)] | None = None

    many, label = True, "Wilks bound"
    presentation = {"wilks": Presentation(title="Wilks bound", question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        require(study.can_run, "Wilks needs independent runs of the simulator; a table or a surrogate will not do.")
        quantiles.require_wilks_size(self.most_runs(study), self.probability, self.confidence, self.side)

    def most_runs(self, study: Study) -> int:
        return self.runs or quantiles.wilks_size(self.probability, self.confidence, side=self.side)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        X = context.independent_points(self.most_runs(context.study), paid=True)
        y = context.simulator(output, "independent")(X)
        crashed, huge = int(np.isnan(y).sum()), np.finfo(float).max
        # A crashed run could have been anywhere, so it counts as beyond each bound.
        high, low = (
            quantiles.wilks(np.nan_to_num(y, nan=end), self.probability, self.confidence, side=self.side)
            for end in (huge, -huge)
        )
        if not crashed:
            return {"wilks": high}
        bound = (low.bound[0], high.bound[1]) if self.side == "both" else (high if self.side == "upper" else low).bound
        needed = quantiles.wilks_size(self.probability, self.confidence, order=crashed + 1, side=self.side)
        require(
            np.abs(bound).max() < huge,
            f"{crashed} of its runs crashed and may lie beyond any bound. Mend them, or set runs to {needed} or more.",
        )
        result = replace(high, bound=bound, _sample=np.sort(y[np.isfinite(y)]))
        return {"wilks": result.warned(catalogue.CRASHES_BEYOND_THE_BOUND(crashed=crashed))}


class _SampleStage(Stage):
    runs: Annotated[int, Field(ge=10, le=10**7)]
    on: On = "simulator"

    many = True

    def check(self, study: Study) -> None:
        require_simulator(study, self.on)

    def most_runs(self, study: Study) -> int:
        return self.runs * is_paid(self, study, self.on)

    def _analysed(self, context: Context, output: str, analyse: Callable[[Array], Result]) -> Result:
        model = Model(context.model(output, self.on, "independent"), context.inputs)
        y = model.attempt(context.independent_points(self.runs, paid=model.costly)[:, context.inputs.random])
        notes = model.warnings()
        if model.surrogate:
            notes.append(catalogue.VALUES_OF_A_SURROGATE())
        if np.isnan(y).any():
            notes.append(catalogue.CRASHES_LEFT_OUT(count=np.isnan(y).sum(), total=len(y)))
        return analyse(y[np.isfinite(y)]).warned(*notes)


class QuantileStage(_SampleStage):
    probability: Fraction

    label = "quantile interval"
    presentation = {"quantile_intervals": Presentation(question=WHAT_IT_DOES)}

    def run(self, context: Context, output: str) -> dict[str, Result]:
        return {
            "quantile_intervals": self._analysed(
                context, output, lambda y: quantiles.quantile_interval(y, self.probability)
            )
        }


class ExtremeStage(_SampleStage):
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
        options = self.model_dump(include={"probability", "method", "threshold", "block"})
        return {"extreme_quantiles": self._analysed(context, output, lambda y: extremes.extreme_quantile(y, **options))}


class BootstrapStage(_SampleStage):
    statistic: str = "mean"

    label = "bootstrap"
    presentation = {"bootstrap": Presentation(on_first_screen=False)}

    def check(self, study: Study) -> None:
        super().check(study)
        require_choice("statistic", self.statistic, _STATISTICS)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        rng = context.study.rng("bootstrap")
        return {
            "bootstrap": self._analysed(context, output, lambda y: bootstrap(y, _STATISTICS[self.statistic], rng=rng))
        }
