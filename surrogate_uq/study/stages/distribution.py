"""The output's distribution, and what drives it."""

from contextlib import suppress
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

Points = Annotated[int, Field(ge=32, le=10**10)]


class PropagationStage(Stage):
    quantiles: list[Fraction] = [0.025, 0.5, 0.975]
    n: Points | None = None
    method: Literal["qmc", "mc"] = "qmc"
    precision: Fraction | None = None
    on: On = "surrogate"

    by_default, takes_curves, label = True, True, "propagation"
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
        require(
            self.n or not is_paid(self, study, self.on), "on the simulator every point is a run. Say how many with n."
        )

    def most_runs(self, study: Study) -> int:
        return (self.n or 0) * is_paid(self, study, self.on)

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        return self.model_copy(update={"on": "surrogate"}).run(context, output)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        def on(source: str) -> Result:
            options = self.model_dump(include={"quantiles", "n", "method", "precision"})
            model = context.model(output, source, self.label)
            return propagate(model, context.inputs, **options, rng=context.study.rng("propagation"))

        result, curve = None, context.study.outputs.is_curve(output)
        require(
            not curve or self.on == "surrogate", "a curve is analysed on its surrogate. Give this section an output."
        )
        if curve and context.study.learnt.uncertain:
            return {"propagation": on(self.on).warned(LAWS_NOT_WIDENED, *context.design_notes)}
        if self.on == "surrogate" and context.study.is_free(output):
            # A surrogate smooths a pole away, and would give moments that do not exist.
            with suppress(InputError):
                if has_code((exact := on("simulator")).warnings, "moments_undefined", "heavy_tails"):
                    result = exact.warned(catalogue.FORMULA_USED())
        result = result or on(self.on)
        if has_code(result.warnings, "moments_undefined") and SensitivityStage.label in context.asked[output]:
            result = result.warned(catalogue.VARIANCE_UNSETTLED())
        return {"propagation": result.warned(*context.design_notes)}


class SensitivityStage(Stage):
    method: Literal["sobol", "shapley", "both"] = "sobol"
    groups: dict[str, list[str]] = {}
    n: Points | None = None
    on: On = "surrogate"

    by_default, takes_curves, label = True, True, "sensitivity"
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
        spread = context.results[output].get("propagation")
        if spread is not None and has_code(spread.warnings, "moments_undefined"):
            return {}
        model, inputs = context.model(output, self.on, self.label), context.inputs
        rng = context.study.rng("sensitivity")
        results: dict[str, Result] = {}
        curve = context.study.outputs.is_curve(output)
        if curve:
            model = context.model(output, "surrogate", self.label)
        if curve and not inputs.independent and not self.groups and self.method != "shapley":
            blocks = {" and ".join(sorted(block)): sorted(block) for block in dependent_blocks(inputs)}
            results["sobol"] = sobol(model, inputs, groups=blocks, n=self.n, rng=rng)
        if (inputs.independent or self.groups) and self.method != "shapley":
            results["sobol"] = sobol(
                model, inputs, groups=self.groups, second_order=len(inputs) <= 20, n=self.n, rng=rng
            )
        if not results or self.method != "sobol":
            switched = [catalogue.SHAPLEY_INSTEAD(why=DEPENDENT)] * (
                not results and self.method != "shapley" and not context.calibration
            )
            results["shapley"] = shapley(model, inputs, n=self.n, rng=rng).warned(*switched)
        results = {key: result.warned(*context.design_notes) for key, result in results.items()}
        return results if curve else results | {"main_effects": main_effects(model, inputs, rng=rng)}


class RegressionStage(Stage):
    on: Literal["design", "surrogate"] = "design"

    label = "regression"
    presentation = {
        "regression": Presentation(
            title="Screening", question=WHAT_DRIVES_IT, captions={"frequency": "Stability selection"}
        )
    }

    def check(self, study: Study) -> None:
        require(
            self.on != "design" or study.design_runs + len(study.table) >= 10,
            "this needs a design of at least 10 runs.",
        )

    def run(self, context: Context, output: str) -> dict[str, Result]:
        model, rng = context.surrogates[output], context.study.rng("regression")
        if self.on == "surrogate":
            return {"regression": regression_sensitivity(model, context.inputs, rng=rng)}
        runs = context.design[context.design.has(output)]
        X = context.inputs.varying.to_frame(runs.X[:, context.inputs.random])
        return {
            "regression": regression_sensitivity(X, runs.outputs[output], names=context.inputs.varying.names, rng=rng)
        }
