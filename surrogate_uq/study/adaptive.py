"""A study's adaptive design, which adds batches of runs until the distribution and the indices are precise.

``Refiner`` decides what to run; this module gives it the study's runs, surrogates and analyses. A batch has *plain*
runs, which extend the space-filling design, and *aimed* runs, which go where they help most and so are no sample of the
input laws. Each batch is stored before it is run, so that a study resumes at the same points.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..analyses.adaptive.precision import DEFAULT_PRECISION, PRECISE, Answer, Round, answers_of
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

STAGE = "adaptive"  # under which the aimed runs are filed
STATUS = "adaptive status"  # the store's note of how far the design has come, which the command ``status`` shows


def is_refined(stage: Stage) -> bool:
    """Return whether an adaptive design works for this stage: a distribution or indices, made on the surrogate."""
    return isinstance(stage, PropagationStage | SensitivityStage) and stage.on == "surrogate"


def refine(
    prior: Context, final: Context, stages: Sequence[Stage], unusable: Collection[str], progress: Progress
) -> tuple[Context, Refinement]:
    """Run the adaptive design. Return ``prior`` with the runs that were bought, and an account of the rounds.

    ``prior`` has the laws that the design follows, and ``final`` those under which the answers are wanted. The outputs
    in ``unusable`` are left out.
    """
    study = prior.study
    assert study.design.budget is not None
    experimenter = _StudyExperimenter(prior, final, list(filter(is_refined, stages)), unusable, progress)
    precision = study.design.precision or DEFAULT_PRECISION
    refiner = Refiner(experimenter, precision, _stated_workers(study), study.seed, experimenter.earlier_rounds())
    refinement = refiner.refined(study.design.budget)
    prior.campaign.store.set_note(STATUS, f"{refiner.history[-1].sentence()} {refinement.sentence()}")
    return experimenter.prior, refinement


def _stated_workers(study: Study) -> int:
    """Return the number of workers for which the batches are sized.

    Only the study file counts, since the machine and the command line must not change which runs are made.
    """
    if not study.kind.starts_runs:
        return 1
    if study.cluster:
        return study.cluster.jobs
    return study.simulator.workers or 1


def small_sample_notes(refinement: Refinement | None, stages: Sequence[Stage], results: Results) -> list[Note]:
    """Return a warning if the final figures are less precise than the runs allow, since a section limits its sample."""
    if refinement is None or refinement.stopped != PRECISE:
        return []
    limited = [stage.label for stage in filter(is_refined, stages) if vars(_with_ample_sample(stage)) != vars(stage)]
    if not limited:
        return []
    answers: list[Answer] = []
    for name, of_output in results.items():
        answers += answers_of(name, of_output, refinement.n_runs)
    if all(answer.error <= refinement.precision for answer in answers):
        return []
    return [catalogue.SAMPLE_LIMITS_PRECISION(sections=" and ".join(limited))]


def _with_ample_sample(stage: Stage) -> Stage:
    """Return the stage with its default sample: points on a surrogate are free, so too few must not buy runs."""
    if isinstance(stage, PropagationStage):
        return stage.model_copy(update={"n": None, "precision": None, "method": "qmc"})
    return stage.model_copy(update={"n": None})


def _state_key(prior: Context, final: Context) -> str:
    """Return the key of the adaptive design's note in the store. It changes with the laws, the seed and the codes."""
    store = prior.campaign.store

    def key(coarse_versions: list[int] | None) -> str:
        return "adaptive " + final.key(prior.campaign.version, coarse_versions)

    if prior.levels:
        return key([level.campaign.version for level in prior.levels if level.campaign])
    # Release 1.2.0 stored a design with no levels under None, or under [] once failed runs had been retried. Failing
    # those, a design that was begun with levels goes on without them, which keeps the runs that it has paid for.
    for earlier in (key([]), key(None), key(store.note("current levels"))):
        if store.note(earlier):
            return earlier
    return key(None)


class _StudyExperimenter:
    """The ``Experimenter`` through which ``Refiner`` makes a study's runs and sees their results.

    ``state`` is kept as a note in the store. Its keys are:

    - "design": how many runs the space-filling design adds to the table's, or 0 before the first batch;
    - "aimed" and "coarse": the points of the aimed runs and of the added coarse runs, as a column for each input;
    - "history": the rounds so far;
    - "evidence": a digest of the settings and values that the last round's answers rest on;
    - "tests evidence": true once the last round is known to allow for suspects and gaps. Release 1.2.0 did not.
    """

    def __init__(
        self, prior: Context, final: Context, stages: Sequence[Stage], unusable: Collection[str], progress: Progress
    ) -> None:
        self.prior = prior  # replaced after each batch
        self.final = final
        self.stages = stages
        self.unusable = unusable
        self.progress = progress
        self.inputs = final.inputs
        self.store = prior.campaign.store
        self.key = _state_key(prior, final)
        self.state: dict[str, Any] = decode(self.store.note(self.key)) or {"design": 0, "history": []}
        self.first_levels = prior.levels  # with only the runs of their own designs
        # Of several coarse levels, the dearest that can be run is the one that gets more runs.
        runnable = [level for level in prior.levels if level.campaign and level.cost]
        self.refined_level = max(runnable, key=lambda level: level.cost, default=None)
        self._make_runs()

    @property
    def spent(self) -> float:
        """The cost of the runs so far, in runs of the full simulator."""
        coarse = sum(level.cost * len(level.table) for level in self.prior.levels if level.campaign)
        return self._design_size + len(self._points("aimed")) + coarse

    def look(self) -> Standing:
        """Fit the surrogates to the runs so far, and return them with the answers that they give."""
        surrogates = fitted_surrogates(self.prior, self.unusable)
        runs = self.prior.runs()
        coarse_cost = None
        if self.refined_level:
            coarse_cost = self.refined_level.cost
        return Standing(surrogates, self.analysed(surrogates), runs.X, runs.ok, self.prior.campaign.seeded, coarse_cost)

    def analysed(self, surrogates: Surrogates) -> Results:
        """Return each output's distribution and indices on these surrogates, under the final laws."""
        results: dict[str, dict[str, Result]] = {name: {} for name in surrogates}
        context = replace(self.final, surrogates=surrogates, results=results)
        for stage in map(_with_ample_sample, self.stages):
            for name in set(stage.outputs(self.final.study)) & set(surrogates):
                with suppress(InputError):  # the final analysis reports it
                    results[name] |= stage.run(context, name)
        return results

    def record(self, history: list[Round]) -> None:
        """Store the rounds so far, and report the last."""
        self.state["history"] = [one.stored() for one in history]
        self.state["evidence"] = self._evidence()
        self.state["tests evidence"] = True
        self._save()
        sentence = history[-1].sentence()
        self.store.set_note(STATUS, sentence)
        self.progress(sentence, round(self.spent), self.prior.study.design.budget or 0)

    def run(self, batch: Batch) -> None:
        """Store a batch's points, then make its runs."""
        if self.final.inputs is self.prior.inputs:
            self.state["design"] = self._design_size - len(self.prior.study.table) + batch.plain
        elif batch.plain:  # they follow other laws than the design does, so they cannot join it
            rng = self.prior.study.rng(STAGE, len(self.aimed))
            self._add_points("aimed", extend_design(self.inputs, self.aimed.X[:0], batch.plain, rng=rng))
        self._add_points("aimed", batch.aimed)
        self._add_points("coarse", batch.coarse)
        self._save()
        self._make_runs()

    def earlier_rounds(self) -> list[Round]:
        """Return the stored rounds, without those on all the present runs if their answers no longer stand."""
        rounds = list(map(Round.from_stored, self.state["history"]))
        if self.state.get("evidence") == self._evidence() and not self._overlooked_suspects_or_gaps():
            return rounds
        return [one for one in rounds if one.runs < self.spent]

    @property
    def _design_size(self) -> int:
        """The number of runs in the table and the space-filling design, including those marked as failed."""
        return len(self.prior.design) + self.prior.marked_in_design

    def _points(self, kind: str) -> Array:
        """Return the stored "aimed" or "coarse" points, of shape (n, d)."""
        stored = self.state.get(kind)
        if not stored:
            return self.prior.design.X[:0]
        return np.column_stack([stored[name] for name in self.inputs.names])

    def _add_points(self, kind: str, X: Array) -> None:
        """Append to the "aimed" or "coarse" points of the state."""
        points = np.vstack([self._points(kind), X])
        self.state[kind] = dict(zip(self.inputs.names, points.T))

    def _save(self) -> None:
        self.store.set_note(self.key, encode(self.state))

    def _make_runs(self) -> None:
        """Make the runs of the state that the store lacks, and bring ``prior`` and ``aimed`` up to date.

        All the points so far are asked for at once, which keeps the workers busy and numbers the replicates.
        """
        prior = self.prior
        campaign = prior.campaign
        if self.state["design"] > prior.study.design_runs:
            prior = with_design_runs(prior, self.state["design"])
        plain = prior.design_points()
        campaign.plan(plain, "design")  # so that these are not filed under STAGE
        runs = campaign.run(np.vstack([plain, self._points("aimed")]), STAGE)
        self.aimed = campaign.table(runs[len(plain) :])

        coarse = self._points("coarse")
        levels = list(self.first_levels)
        for k, level in enumerate(levels):
            if level is self.refined_level and len(coarse):
                levels[k] = replace(level, table=level.table + level.made(coarse, STAGE))
        self.prior, _ = with_design(replace(prior, levels=levels))

    def _evidence(self) -> str:
        """Return a digest of the settings and the runs' values, which changes if the answers on them might."""
        study = self.prior.study
        settings: list[Any] = [
            [stage.model_dump() for stage in self.stages],
            study.surrogates.model_dump(),
            study.outputs.specs,
        ]
        if study.marks != Marks():
            settings.append([sorted(study.marks.failed), sorted(study.marks.trusted)])
        runs = self.prior.design + self.aimed
        sums = {name: np.nansum(y) for name, y in runs.outputs.items()}
        return digest(jsonable([settings, sums]))

    def _overlooked_suspects_or_gaps(self) -> bool:
        """Return whether release 1.2.0 made the last round, and left out of its intervals what now widens them.

        That is a *suspect*, a run that may be a glitch and is not yet tested, or a *gap*, a region whose runs give no
        value. If there is neither, the state says so from now on, which saves this fit.
        """
        if self.state.get("tests evidence"):
            return False
        surrogates = fitted_surrogates(self.prior, self.unusable).values()
        if any(surrogate.unsettled_ or surrogate.gaps_ for surrogate in surrogates):
            return True
        self.state["tests evidence"] = True
        self._save()
        return False
