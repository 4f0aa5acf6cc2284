"""The analyses whose second stage runs on the true simulator."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...analyses.failure.api import METHODS, check_options, failure_probability
from ...analyses.failure.classical.sampling import check_proposal
from ...analyses.failure.defensive.expectation import expectation
from ...analyses.samples.widening import LAWS_AS_EXACT
from ...core.errors import located, require, require_choice
from ...core.numeric import Array
from ...core.results import Result
from ...inputs.joint import Inputs
from ...simulators.campaign import MANUAL
from ..context import Context, Source
from ..file.schema import Count, Fraction
from ..file.study import Study
from .base import Stage, require_simulator
from .data import DataUncertaintyStage
from .resumable import resumable

NotNegative = Annotated[float, Field(ge=0)]


class FailureStage(Stage):
    above: float | None = None
    below: float | None = None
    budget: Annotated[int, Field(ge=0, le=10**9)] = 300
    method: str = "defensive"
    target_cv: Fraction | None = None
    batch: Count | None = None
    epsilon: NotNegative | None = None
    density: str | None = None
    control_variate: bool | None = None
    proposal: dict[str, Any] | None = None

    many, takes_curves, label = True, True, "failure"

    def _options(self, study: Study) -> dict[str, Any]:
        options = self.model_dump(
            include={"target_cv", "batch", "epsilon", "density", "control_variate"}, exclude_none=True
        )
        if study.code == MANUAL and self.method == "defensive":  # each batch is a round trip for the user
            options.setdefault("batch", max(self.budget // 5, 2))
        if self.proposal is not None:
            with located("proposal"):
                for name in self.proposal:
                    require_choice("input", name, study.inputs.names)
                options["proposal"] = Inputs.from_dict(study.inputs.laws | self.proposal, study.inputs.copula)
        return options

    def check(self, study: Study) -> None:
        require(
            len(self.outputs(study)) == 1,
            f"say which output with the key output, one of: {', '.join(study.outputs.names)}.",
        )
        require((self.above is None) != (self.below is None), "give exactly one threshold: above or below.")
        options = self._options(study)
        check_options(self.method, self.budget, study.inputs, options)
        if self.method == "importance":
            check_proposal(options.get("proposal"), study.inputs)
        if self.method != "defensive":
            require_simulator(study)

    def most_runs(self, study: Study) -> int:
        return self.budget * study.can_run

    def before_calibration(self, context: Context, output: str) -> dict[str, Result]:
        """From the runs alone: no budget goes to a law that is superseded."""
        runs, threshold = context.runs(), self.model_dump(include={"above", "below"})
        return {
            "failures": failure_probability(
                None,
                context.inputs,
                runs=_within_laws((runs.X, runs.outputs[output]), context.inputs),
                rng=context.study.rng("failure"),
                **threshold,
            )
        }

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, adaptive = context.study, "runs" in METHODS[self.method][1]
        side = "above" if self.below is None else "below"
        stage = f"{output} {side} {getattr(self, side):.10g}"

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Result:
            if context.calibration:  # most of the priors' runs lie where the posterior cannot go
                runs = _within_laws(runs, study.inputs)
            options = self.model_dump(include={side, "budget", "method"}) | self._options(study)
            return failure_probability(simulator, study.inputs, runs=runs if adaptive else None, rng=rng, **options)

        # A million Monte Carlo points of a formula are not worth storing.
        simulator = context.simulator(output, stage, stored=adaptive or self.budget <= 10_000)
        if not self.most_runs(study) or not simulator.costly:
            table = context.runs() if context.calibration else context.design
            runs = table.X, table.outputs[output]
            result = analysis(simulator if study.can_run else None, runs, study.rng("failure"))
        else:
            settings = self.model_dump(exclude={"output", "batch"}, exclude_none=True)
            result = resumable(context, output, stage, settings, analysis)
        widened = (
            study.learnt.uncertain
            and not study.outputs.is_curve(output)
            and DataUncertaintyStage.label in context.asked[output]
        )
        return {"failures": result.warned(LAWS_AS_EXACT) if widened else result}


def _within_laws(runs: tuple[Array, Array], inputs: Inputs) -> tuple[Array, Array]:
    low, high = np.array([law.support() for law in inputs.laws.values()]).T
    possible = np.all((low <= runs[0]) & (high >= runs[0]), axis=1)
    return runs[0][possible], runs[1][possible]


class ExpectationStage(Stage):
    budget: Annotated[int, Field(ge=10, le=10**7)] = 100
    epsilon: NotNegative | None = None

    label = "expectation"

    def check(self, study: Study) -> None:
        require_simulator(study)

    def most_runs(self, study: Study) -> int:
        return self.budget * len(self.outputs(study))

    def run(self, context: Context, output: str) -> dict[str, Result]:
        def analysis(simulator: Source, runs: tuple[Array, Array], rng: np.random.Generator) -> Result:
            return expectation(simulator, context.inputs, budget=self.budget, runs=runs, epsilon=self.epsilon, rng=rng)

        stage, settings = f"mean of {output}", ["expectation", self.budget, self.epsilon]
        simulator = context.simulator(output, stage)
        if not simulator.costly:
            return {
                "expectation": analysis(
                    simulator, (context.design.X, context.design.outputs[output]), context.study.rng(settings)
                )
            }
        return {"expectation": resumable(context, output, stage, settings, analysis)}
