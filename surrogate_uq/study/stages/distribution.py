"""The output's distribution, and what drives it: the sections [propagation], [sensitivity] and [regression]."""

from typing import Annotated, Literal

from pydantic import Field

from ...analyses.propagation.monte_carlo import propagate
from ...analyses.samples.widening import LAWS_NOT_WIDENED
from ...analyses.sensitivity.effects import main_effects
from ...analyses.sensitivity.regression import regression_sensitivity
from ...analyses.sensitivity.shapley import shapley
from ...analyses.sensitivity.sobol import DEPENDENT, check_groups, dependent_blocks, sobol
from ...core import catalogue
from ...core.errors import InputError, require
from ...core.notes import has_code
from ...core.results import Result
from ..context import Context
from ..file.schema import Fraction
from ..file.study import Study
from ..results.presentation import WHAT_DRIVES_IT, WHAT_IT_DOES, Presentation
from .base import On, Stage, is_paid, require_simulator

Points = Annotated[int, Field(ge=32, le=10**10)]  # the size of a sample

_MOST_INPUTS_FOR_PAIRS = 20  # with more, there are too many second-order indices to be worth their cost
_LEAST_RUNS_FOR_REGRESSION = 10


class PropagationStage(Stage):
    """The output's mean, standard deviation and quantiles, by Monte Carlo or quasi-Monte Carlo sampling."""

    quantiles: list[Fraction] = [0.025, 0.5, 0.975]
    n: Points | None = None
    method: Literal["qmc", "mc"] = "qmc"
    precision: Fraction | None = None
    on: On = "surrogate"

    label = "propagation"
    by_default = True
    takes_curves = True
    presentation = {
        "propagation": Presentation(
            title="Distribution",
            question=WHAT_IT_DOES,
            captions={
                "density": "Probability density",
                "cdf": "Cumulative distribution",
                "convergence": "Convergence",
                "fan": "Mean and quantiles, over some runs",
                "deviation": "Standard deviation, with its interval",
                "going": "Share of the runs still going",
            },
        )
    }

    def check(self, study: Study) -> None:
        require_simulator(study, self.on)
        if is_paid(self, study, self.on):
            require(self.n, "on the simulator every point is a run. Say how many with n.")

    def most_runs(self, study: Study) -> int:
        if is_paid(self, study, self.on):
            return self.n or 0
        return 0

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        return self.model_copy(update={"on": "surrogate"}).run(context, output)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study = context.study
        if study.outputs.is_curve(output):
            require(self.on == "surrogate", "a curve is analysed on its surrogate. Give this section an output.")
            if study.learnt.uncertain:  # only a number's intervals can allow for scarce measurements
                result = self._propagated(context, output, self.on)
                return {"propagation": result.warned(LAWS_NOT_WIDENED, *context.design_notes)}

        result = self._from_heavy_tailed_formula(context, output) or self._propagated(context, output, self.on)
        if has_code(result.warnings, "moments_undefined") and SensitivityStage.label in context.asked[output]:
            result = result.warned(catalogue.VARIANCE_UNSETTLED())  # that stage will give no result to warn on
        return {"propagation": result.warned(*context.design_notes)}

    def _propagated(self, context: Context, output: str, on: str) -> Result:
        """Return the distribution of an output, sampled ``on`` its surrogate or on the simulator."""
        options = self.model_dump(include={"quantiles", "n", "method", "precision"})
        model = context.model(output, on, self.label)
        return propagate(model, context.inputs, **options, rng=context.study.rng("propagation"))

    def _from_heavy_tailed_formula(self, context: Context, output: str) -> Result | None:
        """Return the distribution from the output's own formula if its tails are heavy, and otherwise None.

        It then takes the place of the surrogate's. A surrogate smooths a pole away, and would give moments that do
        not exist.
        """
        if self.on != "surrogate" or not context.study.is_free(output):
            return None
        try:
            exact = self._propagated(context, output, "simulator")
        except InputError:  # as when the formula has no value at some points
            return None
        if has_code(exact.warnings, "moments_undefined", "heavy_tails"):
            return exact.warned(catalogue.FORMULA_USED())
        return None


class SensitivityStage(Stage):
    """Each input's share of the output's variance, by Sobol' indices or Shapley effects, and its main effect."""

    method: Literal["sobol", "shapley", "both"] = "sobol"
    groups: dict[str, list[str]] = {}
    n: Points | None = None
    on: On = "surrogate"

    label = "sensitivity"
    by_default = True
    takes_curves = True
    presentation = {
        "sobol": Presentation(
            title="Sobol' indices", question=WHAT_DRIVES_IT, captions={"along": "First-order indices along the curve"}
        ),
        "shapley": Presentation(title="Shapley effects", question=WHAT_DRIVES_IT),
        "main_effects": Presentation(in_summary=False),
    }

    def check(self, study: Study) -> None:
        check_groups(self.groups, study.inputs)
        require(not self.groups or self.method != "shapley", "groups go with Sobol' indices.")
        require(
            not is_paid(self, study, self.on), 'on = "simulator" takes thousands of runs, so it is for formulas only.'
        )

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        return self.model_copy(update={"on": "surrogate"}).run(context, output)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        """Share out the variance, unless the propagation has found that there may be none.

        Sobol' indices need independent inputs, or independent groups of them. Failing that, a curve's inputs are
        grouped by their dependence, and a number has Shapley effects instead.
        """
        distribution = context.results[output].get("propagation")
        if distribution is not None and has_code(distribution.warnings, "moments_undefined"):
            return {}
        inputs = context.inputs
        is_curve = context.study.outputs.is_curve(output)
        model = context.model(output, "surrogate" if is_curve else self.on, self.label)
        rng = context.study.rng("sensitivity")
        wants_sobol = self.method in ("sobol", "both")
        wants_shapley = self.method in ("shapley", "both")

        results: dict[str, Result] = {}
        if wants_sobol and (inputs.independent or self.groups):
            with_pairs = len(inputs) <= _MOST_INPUTS_FOR_PAIRS
            results["sobol"] = sobol(model, inputs, groups=self.groups, second_order=with_pairs, n=self.n, rng=rng)
        elif wants_sobol and is_curve:
            groups = {" and ".join(sorted(block)): sorted(block) for block in dependent_blocks(inputs)}
            results["sobol"] = sobol(model, inputs, groups=groups, n=self.n, rng=rng)

        lacks_sobol = wants_sobol and "sobol" not in results
        if wants_shapley or lacks_sobol:
            effects = shapley(model, inputs, n=self.n, rng=rng)
            if lacks_sobol and not context.calibration:  # a posterior is expected to be dependent
                effects = effects.warned(catalogue.SHAPLEY_INSTEAD(why=DEPENDENT))
            results["shapley"] = effects

        results = {key: result.warned(*context.design_notes) for key, result in results.items()}
        if not is_curve:
            results["main_effects"] = main_effects(model, inputs, rng=rng)
        return results


class RegressionStage(Stage):
    """A screening of the inputs by standardised regression coefficients, on the design's runs or on the surrogate."""

    on: Literal["design", "surrogate"] = "design"

    label = "regression"
    presentation = {
        "regression": Presentation(
            title="Screening", question=WHAT_DRIVES_IT, captions={"frequency": "Stability selection"}
        )
    }

    def check(self, study: Study) -> None:
        if self.on == "design":
            require(
                study.design_runs + len(study.table) >= _LEAST_RUNS_FOR_REGRESSION,
                f"this needs a design of at least {_LEAST_RUNS_FOR_REGRESSION} runs.",
            )

    def run(self, context: Context, output: str) -> dict[str, Result]:
        inputs = context.inputs
        rng = context.study.rng("regression")
        if self.on == "surrogate":
            return {"regression": regression_sensitivity(context.surrogates[output], inputs, rng=rng)}
        runs = context.design[context.design.has(output)]
        X = inputs.varying.to_frame(runs.X[:, inputs.random])
        return {"regression": regression_sensitivity(X, runs.outputs[output], names=inputs.varying.names, rng=rng)}
