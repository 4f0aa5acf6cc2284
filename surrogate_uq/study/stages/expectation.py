"""The section [expectation]: an output's mean, from runs of the simulator that a surrogate helps to place."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ...analyses.failure.defensive.expectation import expectation
from ...core.numeric import Array
from ...core.results import Result
from ..context import Context, Source
from ..file.study import Study
from ..results.presentation import WHAT_IT_DOES, Presentation
from .base import Stage, require_simulator
from .resumable import resumable


class ExpectationStage(Stage):
    """An unbiased mean by defensive importance sampling. ``budget`` is the number of runs for each output."""

    budget: Annotated[int, Field(ge=10, le=10**7)] = 100
    epsilon: Annotated[float, Field(ge=0)] | None = None

    label = "expectation"
    presentation = {"expectation": Presentation(question=WHAT_IT_DOES)}

    def check(self, study: Study) -> None:
        require_simulator(study)

    def most_runs(self, study: Study) -> int:
        return self.budget * len(self.outputs(study))

    def run(self, context: Context, output: str) -> dict[str, Result]:
        def analysis(simulator: Source, runs: tuple[Array, Array], rng: np.random.Generator) -> Result:
            return expectation(simulator, context.inputs, budget=self.budget, runs=runs, epsilon=self.epsilon, rng=rng)

        purpose = f"mean of {output}"  # what its runs are listed under
        settings = ["expectation", self.budget, self.epsilon]
        simulator = context.simulator(output, purpose)
        if simulator.costly:
            return {"expectation": resumable(context, output, purpose, settings, analysis)}
        design = context.design
        return {"expectation": analysis(simulator, (design.X, design.outputs[output]), context.study.rng(settings))}
