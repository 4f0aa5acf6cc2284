"""A study as its file describes it, apart from its analyses."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from ...analyses.adaptive.refinement import first_runs
from ...core.notes import Note
from ...design.plans import MOST_ANNEALED
from ...inputs.joint import Inputs
from ...simulators.coupling.command import ExternalCode
from ...simulators.coupling.function import FileFunction
from ...simulators.execution.queues import Queue
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from .learnt import LearntInputs
from .marks import Marks
from .schema import ClusterSection, DesignSection, FidelitySection, SimulatorSection, SurrogatesSection

_PLAUSIBLE_LAWS = 200


@dataclass(kw_only=True)
class Study:
    path: Path
    text: str
    title: str
    seed: int
    learnt: LearntInputs
    outputs: Outputs
    units: dict[str, str]
    simulator: SimulatorSection
    cluster: ClusterSection | None
    design: DesignSection
    surrogates: SurrogatesSection
    encoding: str | None = None
    code: ExternalCode | FileFunction | Literal["manual"] | None = None  # None when there is no [simulator]
    table: RunTable  # the runs made earlier
    marks: Marks = Marks()
    notes: list[Note] = field(default_factory=list)
    # Each coarser code, as a study of its own.
    levels: list[tuple[FidelitySection, "Study"]] = field(default_factory=list)

    @property
    def inputs(self) -> Inputs:
        return self.learnt.inputs

    @property
    def can_run(self) -> bool:
        return self.code is not None or not self.outputs.direct

    def is_free(self, output: str) -> bool:
        """Whether an output is a formula of the inputs alone."""
        formula = self.outputs.formulas.get(output)
        return formula is not None and all(name in self.inputs.names or self.is_free(name) for name in formula.used)

    @property
    def design_runs(self) -> int:
        """How many runs the design adds to the table's."""
        if self.design.runs is None and self.design.budget:
            return max(first_runs(self.inputs, self.design.budget) - len(self.table), 0)
        if self.design.runs is None:
            return 0 if self.design.table else max(10 * len(self.inputs.random), 20)
        return max(self.design.runs - len(self.table), 0) if self.can_run else 0

    @property
    def design_method(self) -> str:
        return self.design.method or ("maximin" if self.design_runs + len(self.table) <= MOST_ANNEALED else "lhs")

    @property
    def default_out(self) -> Path:
        return self.path.parent / ("results" if self.path.stem == "study" else f"{self.path.stem}-results")

    @cached_property
    def plausible_laws(self) -> list[Inputs]:
        return self.learnt.plausible(_PLAUSIBLE_LAWS, self.rng("plausible laws"))

    def rng(self, *purpose: object) -> np.random.Generator:
        """A stream of its own for each purpose, so that adding an analysis changes no other."""
        return np.random.default_rng([self.seed, int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:8])])

    def queue(self) -> Queue:
        assert self.cluster is not None and self.cluster.type is not None
        settings = self.cluster.model_dump(exclude={"type", "scheduler", "jobs"})
        return Queue(kind=self.cluster.type, **settings)
