"""The output's distribution, and what drives it."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from ...analyses.effects import main_effects
from ...analyses.propagation import propagate
from ...analyses.regression import regression_sensitivity
from ...analyses.shapley import shapley
from ...analyses.sobol import DEPENDENT, check_groups, sobol
from ...errors import InputError, require
from ...results import Result
from ..context import Context
from ..schema import Fraction
from .base import On, Stage, is_paid, require_simulator, warned

if TYPE_CHECKING:
    from ..studyfile import Study

Points = Annotated[int, Field(ge=32, le=10**10)]


class PropagationStage(Stage):
    quantiles: list[Fraction] = [0.025, 0.5, 0.975]
    n: Points | None = None
    method: Literal["qmc", "mc"] = "qmc"
    precision: Fraction | None = None
    on: On = "surrogate"

    by_default, label = True, "propagation"

    def check(self, study: "Study") -> None:
        require_simulator(study, self.on)
        require(
            self.n or not is_paid(self, study, self.on), "on the simulator every point is a run. Say how many with n."
        )

    def most_runs(self, study: "Study") -> int:
        return (self.n or 0) * is_paid(self, study, self.on)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        def on(source: str) -> Result:
            options = self.model_dump(include={"quantiles", "n", "method", "precision"})
            model = context.model(output, source, self.label)
            return propagate(model, context.inputs, **options, rng=context.study.rng("propagation"))

        if self.on == "surrogate" and context.study.is_free(output):
            # A surrogate smooths a pole away, and would give moments that do not exist.
            with suppress(InputError):
                exact = on("simulator")
                if any("do not settle" in note for note in exact.warnings):
                    note = "These figures come from the formula itself, not from a surrogate."
                    return {"propagation": warned(exact, note)}
        return {"propagation": on(self.on)}


class SensitivityStage(Stage):
    method: Literal["sobol", "shapley", "both"] = "sobol"
    groups: dict[str, list[str]] = {}
    n: Points | None = None
    on: On = "surrogate"

    by_default, label = True, "sensitivity"

    def check(self, study: "Study") -> None:
        check_groups(self.groups, study.inputs)
        require(not self.groups or self.method != "shapley", "groups go with Sobol' indices.")
        require(
            not is_paid(self, study, self.on), 'on = "simulator" takes thousands of runs, so it is for formulas only.'
        )

    def run(self, context: Context, output: str) -> dict[str, Result]:
        model, inputs = context.model(output, self.on, self.label), context.inputs
        rng = context.study.rng("sensitivity")
        results: dict[str, Result] = {}
        if (inputs.independent or self.groups) and self.method != "shapley":
            results["sobol"] = sobol(
                model, inputs, groups=self.groups, second_order=len(inputs) <= 20, n=self.n, rng=rng
            )
        if not results or self.method != "sobol":
            switched = [f"{DEPENDENT} Shapley effects are given instead."] * (not results and self.method != "shapley")
            results["shapley"] = warned(shapley(model, inputs, n=self.n, rng=rng), *switched)
        spread = context.results[output].get("propagation")
        if spread is not None and np.isnan(spread.std.estimate):
            note = "The variance does not settle, so it cannot be shared among the inputs. No sensitivity is given."
            context.results[output]["propagation"] = warned(spread, note)
            return {}
        return results | {"main_effects": main_effects(model, inputs, rng=rng)}


class RegressionStage(Stage):
    on: Literal["design", "surrogate"] = "design"

    label = "regression"

    def check(self, study: "Study") -> None:
        require(
            self.on != "design" or study.design_runs + len(study.table[0]) >= 10,
            "this needs a design of at least 10 runs.",
        )

    def run(self, context: Context, output: str) -> dict[str, Result]:
        model, rng = context.surrogates[output], context.study.rng("regression")
        if self.on == "surrogate":
            return {"regression": regression_sensitivity(model, context.inputs, rng=rng)}
        return {"regression": regression_sensitivity(model._X, model._y, names=context.inputs.names, rng=rng)}
