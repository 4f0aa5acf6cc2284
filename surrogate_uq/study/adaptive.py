"""A study's adaptive design. Each batch is stored before it is run, so that a study resumes at the same points."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..analyses.adaptive.precision import DEFAULT_PRECISION, PRECISE, Round, answers_of
from ..analyses.adaptive.refinement import Batch, Refiner, Results, Standing, Surrogates
from ..analyses.adaptive.result import Refinement
from ..core import catalogue
from ..core.codec import decode, encode
from ..core.errors import InputError
from ..core.notes import Note
from ..core.numeric import Array, Progress
from ..core.results import Result, jsonable
from ..design.plans import extend_design
from ..simulators.outcome import digest
from .context import Context
from .file.marks import Marks
from .file.study import Study
from .levels import with_design_runs
from .stages.base import Stage
from .stages.distribution import PropagationStage, SensitivityStage
from .steps import fitted_surrogates, with_design

STAGE, STATUS = "adaptive", "adaptive status"


def refined_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Those whose figures more runs make more precise."""
    return [s for s in stages if isinstance(s, PropagationStage | SensitivityStage) and s.on == "surrogate"]


def refine(
    prior: Context, asking: Context, stages: Sequence[Stage], unusable: Collection[str], progress: Progress
) -> tuple[Context, Refinement]:
    """``prior`` with the runs that were bought. ``asking`` has the laws under which the answers are wanted."""
    design = prior.study.design
    assert design.budget is not None
    runs = _StudyRuns(prior, asking, refined_stages(stages), unusable, progress)
    refiner = Refiner(
        runs,
        design.precision or DEFAULT_PRECISION,
        _stated_workers(prior.study),
        prior.study.seed,
        runs.earlier_rounds(),
    )
    refinement = refiner.refined(design.budget)
    prior.campaign.store.set_note(STATUS, f"{refiner.history[-1].sentence()} {refinement.sentence()}")
    return runs.prior, refinement


def _stated_workers(study: Study) -> int:
    """Only the study file may shape the batches. The machine and the command line must not change the runs."""
    if isinstance(study.code, str | None):
        return 1
    return study.cluster.jobs if study.cluster else study.simulator.workers or 1


def small_sample_notes(refinement: Refinement | None, stages: Sequence[Stage], results: Results) -> list[Note]:
    """A warning if the final figures are less precise than the runs allow, because a section limits its sample."""
    limited = [stage.label for stage in refined_stages(stages) if vars(_with_ample_sample(stage)) != vars(stage)]
    if refinement is None or refinement.stopped != PRECISE or not limited:
        return []
    answers = [answer for name, found in results.items() for answer in answers_of(name, found, refinement.n_runs)]
    if all(answer.error <= refinement.precision for answer in answers):
        return []
    return [catalogue.SAMPLE_LIMITS_PRECISION(sections=" and ".join(limited))]


def _with_ample_sample(stage: Stage) -> Stage:
    """Points on a surrogate are free, so their sampling error is no reason to buy runs."""
    if isinstance(stage, PropagationStage):
        return stage.model_copy(update={"n": None, "precision": None, "method": "qmc"})
    return stage.model_copy(update={"n": None})


class _StudyRuns:
    def __init__(
        self, prior: Context, asking: Context, stages: Sequence[Stage], unusable: Collection[str], progress: Progress
    ) -> None:
        self.prior, self.asking, self.stages, self.unusable, self.progress = prior, asking, stages, unusable, progress
        self.inputs, self.store = asking.inputs, prior.campaign.store
        self.key = "adaptive " + asking.key(prior.campaign.version, self.store.note("current levels"))
        self.state: dict[str, Any] = decode(self.store.note(self.key)) or {"design": 0, "history": []}
        self.first_levels = prior.levels
        # With several levels, the dearest that can be run is the one that is refined.
        self.level = max(
            (one for one in prior.levels if one.campaign and one.cost), key=lambda one: one.cost, default=None
        )
        self._make()

    def _points(self, kind: str) -> Array:
        stored = self.state.get(kind)
        return np.column_stack([stored[name] for name in self.inputs.names]) if stored else self.prior.design.X[:0]

    def _add(self, kind: str, X: Array) -> None:
        self.state[kind] = dict(zip(self.inputs.names, np.vstack([self._points(kind), X]).T))

    @property
    def spent(self) -> float:
        coarse = sum(level.cost * len(level.table) for level in self.prior.levels if level.campaign)
        return self._design_size + len(self._points("aimed")) + coarse

    @property
    def _design_size(self) -> int:
        return len(self.prior.design) + self.prior.marked_in_design

    def _evidence(self) -> str:
        """What the last round's answers rest on."""
        study, runs = self.prior.study, self.prior.design + self.aimed
        settings: list[Any] = [
            [stage.model_dump() for stage in self.stages],
            study.surrogates.model_dump(),
            study.outputs.specs,
        ]
        if study.marks != Marks():
            settings.append([sorted(study.marks.failed), sorted(study.marks.trusted)])
        return digest(jsonable([settings, {name: np.nansum(y) for name, y in runs.outputs.items()}]))

    def earlier_rounds(self) -> list[Round]:
        rounds = list(map(Round.from_stored, self.state["history"]))
        if self.state.get("evidence") == self._evidence() and not self._overlooked_evidence():
            return rounds
        return [one for one in rounds if one.runs < self.spent]

    def _overlooked_evidence(self) -> bool:
        """Whether release 1.2.0 made the last round, and left an untested suspect or a gap out of it."""
        if self.state.get("tests evidence"):
            return False
        surrogates = fitted_surrogates(self.prior, self.unusable, lambda *_: None).values()
        if any(surrogate.unsettled_ or surrogate.gaps_ for surrogate in surrogates):
            return True
        self.state["tests evidence"] = True
        self.store.set_note(self.key, encode(self.state))
        return False

    def record(self, history: list[Round]) -> None:
        self.state |= {"history": [one.stored() for one in history], "evidence": self._evidence()}
        self.state["tests evidence"] = True
        self.store.set_note(self.key, encode(self.state))
        self.store.set_note(STATUS, history[-1].sentence())
        self.progress(history[-1].sentence(), round(self.spent), self.prior.study.design.budget or 0)

    def run(self, batch: Batch) -> None:
        if self.asking.study.inputs is self.prior.study.inputs:
            self.state["design"] = self._design_size - len(self.prior.study.table) + batch.plain
        elif batch.plain:  # under other laws than the design's they cannot join it
            rng = self.prior.study.rng(STAGE, len(self.aimed))
            self._add("aimed", extend_design(self.inputs, self.aimed.X[:0], batch.plain, rng=rng))
        self._add("aimed", batch.aimed)
        self._add("coarse", batch.coarse)
        self.store.set_note(self.key, encode(self.state))
        self._make()

    def _make(self) -> None:
        """All the points so far are asked for at once, which keeps the workers busy and numbers the replicates."""
        prior, campaign = self.prior, self.prior.campaign
        if self.state["design"] > prior.study.design_runs:
            prior = with_design_runs(prior, self.state["design"])
        plain, aimed = prior.design_points(), self._points("aimed")
        campaign.plan(plain, "design")
        runs = campaign.run(np.vstack([plain, aimed]), STAGE)
        self.aimed = campaign.table(runs[len(plain) :])
        levels, coarse = list(self.first_levels), self._points("coarse")
        for k, level in enumerate(levels):
            if level is self.level and len(coarse):
                levels[k] = replace(level, table=level.table + level.made(coarse, STAGE))
        self.prior = with_design(replace(prior, levels=levels))[0]

    def look(self) -> Standing:
        prior = self.prior
        surrogates = fitted_surrogates(prior, self.unusable, lambda *_: None)
        runs = prior.runs()
        cost = self.level.cost if self.level else None
        return Standing(surrogates, self.analysed(surrogates), runs.X, runs.ok, prior.campaign.seeded, cost)

    def analysed(self, surrogates: Surrogates) -> Results:
        results: dict[str, dict[str, Result]] = {name: {} for name in surrogates}
        context = replace(self.asking, surrogates=surrogates, results=results)
        for stage in map(_with_ample_sample, self.stages):
            for name in set(stage.outputs(self.asking.study)) & set(surrogates):
                with suppress(InputError):  # the final analysis reports it
                    results[name] |= stage.run(context, name)
        return results
