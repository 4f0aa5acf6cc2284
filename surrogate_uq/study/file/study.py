"""A study as its file describes it, apart from its analyses."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ...analyses.adaptive.refinement import first_runs
from ...core.notes import Note
from ...design.plans import MOST_ANNEALED
from ...inputs.joint import Inputs
from ...simulators.execution.queues import Queue
from ...simulators.outcome import Code
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from ..simulator_kinds.absent import NoSimulator
from ..simulator_kinds.base import Runner, SimulatorKind
from .learnt import LearntInputs
from .marks import Marks
from .schema import ClusterSection, DesignSection, FidelitySection, SimulatorSection, SurrogatesSection

_PLAUSIBLE_LAWS = 200  # joint laws drawn to show what scarce measurements leave open; a round number
_RUNS_PER_INPUT = 10  # in the default design: the rule of Loeppky, Sacks and Welch (2009)
_LEAST_DEFAULT_RUNS = 20  # that rule's count for two inputs


class CoarseLevel(NamedTuple):
    """A cheaper and less accurate version of the simulator: its [[fidelity]] section, and a study of it alone."""

    section: FidelitySection
    study: "Study"


@dataclass(kw_only=True)
class Study:
    """The inputs, the simulator, the outputs and the settings of a study file, all checked."""

    path: Path
    text: str  # the file's
    title: str
    seed: int
    learnt: LearntInputs  # the inputs, with what is known of the laws that were fitted to measurements
    outputs: Outputs
    units: dict[str, str]  # of the outputs
    simulator: SimulatorSection  # the settings that every kind of simulator takes
    cluster: ClusterSection | None
    design: DesignSection
    surrogates: SurrogatesSection
    encoding: str | None = None
    kind: SimulatorKind = field(default_factory=NoSimulator)
    code: Runner = None  # what ``kind`` built: a Code, MANUAL, or None when there is no [simulator]
    table: RunTable  # the runs made earlier, from the table under [design]
    marks: Marks = Marks()
    notes: list[Note] = field(default_factory=list)
    levels: list[CoarseLevel] = field(default_factory=list)

    @property
    def inputs(self) -> Inputs:
        return self.learnt.inputs

    @property
    def has_simulator(self) -> bool:
        return self.code is not None

    @property
    def can_run(self) -> bool:
        """Whether the outputs can be had at new points: from a simulator, or because all are formulas."""
        return self.has_simulator or not self.outputs.direct

    @property
    def seeded(self) -> bool:
        """Whether the simulator is stochastic, and is given a seed with each point."""
        return self.kind.starts_runs and cast(Code, self.code).seeded

    def is_free(self, output: str) -> bool:
        """Return whether an output is a formula of the inputs alone, and so needs no run."""
        formula = self.outputs.formulas.get(output)
        if formula is None:
            return False
        return all(name in self.inputs.names or self.is_free(name) for name in formula.used)

    @property
    def design_runs(self) -> int:
        """The number of runs that the design adds to the table's. Of an adaptive design, only its first part counts."""
        design = self.design
        if design.runs is not None:
            if not self.can_run:
                return 0
            return max(design.runs - len(self.table), 0)
        if design.budget:
            return max(first_runs(self.inputs, design.budget) - len(self.table), 0)
        if design.table:
            return 0
        return max(_RUNS_PER_INPUT * len(self.inputs.random), _LEAST_DEFAULT_RUNS)

    @property
    def design_method(self) -> str:
        """The stated method; or else a maximin Latin hypercube, unless the design is too large to anneal."""
        if self.design.method:
            return self.design.method
        if self.design_runs + len(self.table) <= MOST_ANNEALED:
            return "maximin"
        return "lhs"

    @property
    def default_out(self) -> Path:
        """The results folder that is used when none is given."""
        if self.path.stem == "study":
            return self.path.parent / "results"
        return self.path.parent / f"{self.path.stem}-results"

    @cached_property
    def plausible_laws(self) -> list[Inputs]:
        """Other joint laws of the inputs that could have given the same measurements."""
        return self.learnt.plausible(_PLAUSIBLE_LAWS, self.rng("plausible laws"))

    def rng(self, *purpose: object) -> np.random.Generator:
        """Return a random stream of its own for each purpose, so that adding an analysis changes no other."""
        hashed = hashlib.sha256(repr(purpose).encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(hashed[:8])])

    def queue(self) -> Queue:
        """Return the batch queue that [cluster] describes. The section must give a ``type``."""
        assert self.cluster is not None and self.cluster.type is not None
        settings = self.cluster.model_dump(exclude={"type", "scheduler", "jobs"})
        return Queue(kind=self.cluster.type, **settings)
