"""Taylor's expansion, and the analyses of independent runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy import stats

from ..._numeric import Array
from ...analyses import extremes, quantiles
from ...analyses.input_moments import standard_uncertainty
from ...analyses.model import Model
from ...analyses.resampling import bootstrap
from ...analyses.taylor import run_count, taylor
from ...errors import require, require_choice
from ...results import Result
from ..context import Context, Source
from ..schema import Count, Fraction
from .base import On, Stage, is_paid, require_simulator, warned

if TYPE_CHECKING:
    from ..studyfile import Study

_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "std": np.std,
    "median": np.median,
    "skewness": stats.skew,
}


def _recentred(source: Source, context: Context, outputs: list[str]) -> Source:
    """A deck or a person may have rounded the inputs. The surrogates carry each output back to its point."""

    def evaluate(X: Array) -> Array:
        values, made_at = source(X), context.made_at(X)
        if np.allclose(made_at, X, rtol=1e-12, atol=0):
            return values
        models = [context.surrogates[name] for name in outputs]
        return values + np.column_stack([m._mean(X) - m._mean(made_at) for m in models]).reshape(values.shape)

    return replace(source, function=evaluate)


class TaylorStage(Stage):
    order: Literal[1, 2] = 1
    level: Fraction = 0.95
    on: On | None = None

    label = "Taylor expansion"

    def _on(self, study: "Study") -> str:
        return self.on or ("simulator" if study.can_run else "surrogate")

    def check(self, study: "Study") -> None:
        require_simulator(study, self._on(study))
        for name, law in study.inputs.laws.items():
            standard_uncertainty(name, law)

    def most_runs(self, study: "Study") -> int:
        return run_count(len(study.inputs), self.order, 8) * is_paid(self, study, self._on(study))

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, together = context.study, self.output is None and self._on(context.study) == "simulator"
        model = (
            context.simulator(None, "taylor", stored=False)
            if together
            else context.model(output, self._on(study), "taylor")
        )
        if getattr(model, "_costly", False):
            model = _recentred(model, context, study.outputs.names if together else [output])
        result = taylor(model, study.inputs, order=self.order, level=self.level)
        return {"taylor": result.outputs[study.outputs.names.index(output)] if result.outputs else result}


class WilksStage(Stage):
    probability: Fraction = 0.95
    confidence: Fraction = 0.95
    side: Literal["upper", "lower", "both"] = "upper"
    runs: Annotated[int, Field(ge=1, le=10**7)] | None = None

    many, label = True, "Wilks bound"

    def check(self, study: "Study") -> None:
        require(study.can_run, "Wilks needs independent runs of the simulator; a table or a surrogate will not do.")
        quantiles.require_wilks_size(self.most_runs(study), self.probability, self.confidence, self.side)

    def most_runs(self, study: "Study") -> int:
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
        return {"wilks": warned(result, f"{crashed} crashed run(s) were counted as beyond the bound.")}


class _SampleStage(Stage):
    runs: Annotated[int, Field(ge=10, le=10**7)]
    on: On = "simulator"

    many = True

    def check(self, study: "Study") -> None:
        require_simulator(study, self.on)

    def most_runs(self, study: "Study") -> int:
        return self.runs * is_paid(self, study, self.on)

    def _analysed(self, context: Context, output: str, analyse: Callable[[Array], Result]) -> Result:
        model = Model(context.model(output, self.on, "independent"), context.inputs)
        y = model.attempt(context.independent_points(self.runs, paid=model.costly))
        notes = model.doubts()
        if model.surrogate:
            notes.append("The values are the surrogate's, and the interval leaves out its error.")
        if np.isnan(y).any():
            notes.append(
                f"{np.isnan(y).sum()} of the {len(y)} runs failed and are left out, which may bias this figure."
            )
        return warned(analyse(y[np.isfinite(y)]), *notes)


class QuantileStage(_SampleStage):
    probability: Fraction

    label = "quantile interval"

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

    def check(self, study: "Study") -> None:
        super().check(study)
        extremes.check_options(self.probability, self.method, self.threshold, self.block)
        require(self.runs >= extremes.LEAST_RUNS, f"runs must be at least {extremes.LEAST_RUNS}.")

    def run(self, context: Context, output: str) -> dict[str, Result]:
        options = self.model_dump(include={"probability", "method", "threshold", "block"})
        return {"extreme_quantiles": self._analysed(context, output, lambda y: extremes.extreme_quantile(y, **options))}


class BootstrapStage(_SampleStage):
    statistic: str = "mean"

    label = "bootstrap"

    def check(self, study: "Study") -> None:
        super().check(study)
        require_choice("statistic", self.statistic, _STATISTICS)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        rng = context.study.rng("bootstrap")
        return {
            "bootstrap": self._analysed(context, output, lambda y: bootstrap(y, _STATISTICS[self.statistic], rng=rng))
        }
