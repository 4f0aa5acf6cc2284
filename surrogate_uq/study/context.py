"""What a stage is given: the study, its runs and, once they exist, the surrogates and the earlier results.

A *run* is one evaluation of the simulator. The *design* is the set of runs that samples the inputs' *laws*, or
distributions. An *aimed* run was placed by an adaptive step, so it is no sample of those laws.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ..analyses.calibration.result import Calibration
from ..analyses.optimization.result import Optimum
from ..analyses.posterior.adapter import ModelLike
from ..core.codec import decode, encode
from ..core.notes import Note
from ..core.numeric import Array
from ..design.plans import extend_design, fitting_rows
from ..inputs.joint import Inputs
from ..simulators.campaign import Campaign
from ..simulators.outcome import digest
from ..simulators.run_table import RunTable
from ..simulators.store.database import Run
from ..surrogates.common.runs import Runs
from ..surrogates.multifidelity import MultiFidelity
from ..surrogates.selection.auto import AutoSurrogate
from .file.identity import laws_number
from .file.study import Study
from .fitting import LEAST_RUNS, Fitted

# Both are rules of thumb.
_MOST_EXTRA_RUNS = 1000  # beyond the design; an even share of a large Monte Carlo sample says as much as all of it
_LEAST_SCORED = 8  # design runs, for a surrogate to be scored on them alone and not on the aimed runs too

_WITHIN_THE_CURVE = ("max", "min", "first", "last", "mean")  # the reductions of a curve that keep to its bounds


@dataclass(frozen=True)
class Source:
    """The true simulator as the analyses see it: a function of points, of shape (n, d), that is NaN where it fails."""

    function: Callable[[Array], Array]
    inputs: Inputs
    costly: bool  # whether each point is a run
    stochastic: bool | None = None  # None if only a repeated run can tell

    def __call__(self, X: Array) -> Array:
        return self.function(X)


@dataclass(frozen=True)
class Level:
    """A coarse level, which is a cheaper and less accurate version of the simulator, with its runs."""

    name: str
    inputs: Inputs  # with its own constants
    campaign: Campaign | None  # None when a table holds its runs
    table: RunTable  # its design's runs
    cost: float  # of one run, as a share of a full run's; 0 if unknown
    settings: Array  # (d,): for each input, the constant that this level gives it, or NaN

    def placed(self, X: Array) -> Array:
        """Return the points with this level's constants in place of the full simulator's."""
        return np.where(np.isnan(self.settings), X, self.settings)

    def made(self, X: Array, stage: str) -> RunTable:
        """Return this level's runs at the points, making those that the store lacks."""
        assert self.campaign is not None
        runs = self.campaign.run(self.placed(X), f"{self.name}: {stage}")
        return self.campaign.table(runs)

    def with_constants_of(self, fine: Inputs, X: Array) -> Array:
        """Return points of this level with the full simulator's constants put back, which undoes ``placed``."""
        return np.where(np.isnan(self.settings), X, fine.with_constants(X[:, fine.random]))


@dataclass(frozen=True, kw_only=True)
class Context:
    """A study in progress. Each step of the pipeline returns a copy with more filled in."""

    study: Study
    campaign: Campaign  # makes the full simulator's runs, and keeps them in the store
    design: RunTable  # the table's runs, then the design's
    marked_in_design: int = 0  # how many more it would hold, had the user not marked them as failed
    calibration: Calibration | None = None  # with it, the study's laws are the posterior
    optimum: Optimum | None = None  # with it, they are those at the chosen values of the decisions
    opened_levels: Sequence[Level] = ()  # the coarse levels from the start, before their designs are run
    levels: Sequence[Level] = ()  # the same with their designs' runs, once those are made
    design_notes: Sequence[Note] = ()
    asked: Mapping[str, set[str]] = field(default_factory=dict)  # output -> the labels of its stages
    surrogates: Mapping[str, Fitted] = field(default_factory=dict)
    focused: Mapping[str, Fitted] = field(default_factory=dict)  # refitted near the posterior, where that is better
    results: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # output -> key -> a Result, or a list

    @property
    def inputs(self) -> Inputs:
        return self.study.inputs

    @property
    def stochastic(self) -> bool | None:
        """Whether the simulator's runs scatter, or None if only a repeated run can tell."""
        if self.campaign.seeded or self.study.table.seeded:
            return True
        if self.study.kind.starts_runs:
            return None
        return False  # a formula does not scatter, and a run made by hand is not repeated to find out

    def calibrated(self, calibration: Calibration) -> "Context":
        """Return a copy whose laws are the calibration's posterior."""
        learnt = self.study.learnt.calibrated(calibration.inputs, list(calibration.parameters))
        return replace(self, study=replace(self.study, learnt=learnt), calibration=calibration)

    def at_optimum(self, optimum: Optimum) -> "Context":
        """Return a copy whose laws are those with the decisions at the optimum's values."""
        # ``calibrated`` serves only to swap the joint law. No parameter is calibrated, so the copulas that were fitted
        # to measurements stay as uncertain as they were.
        learnt = self.study.learnt.calibrated(optimum.inputs, [])
        learnt.copula_redraws = self.study.learnt.copula_redraws
        return replace(self, study=replace(self.study, learnt=learnt), optimum=optimum)

    def without_runs(self) -> "Context":
        """Return a copy with no runs and no store, which can be sent to another process to analyse the surrogates."""
        study = replace(self.study, table=self.study.table[:0], levels=[])
        return replace(
            self, study=study, campaign=cast(Campaign, None), design=self.design[:0], opened_levels=(), levels=()
        )

    def notify(self, text: str) -> None:
        """Tell the user at once of something that is about to cost runs. It does not become part of the results."""
        self.campaign.policy.notify(text)

    # Points, which are kept in the store

    def key(self, *parts: Any) -> str:
        """Return a key for the store's notes, which changes with the laws, the seed and the ``parts``."""
        return digest(laws_number(self.campaign.store, self.inputs), self.study.seed, *parts)

    def kept_points(self, key: str, n: int, following: Callable[[Array], Array]) -> Array:
        """Return at least ``n`` points, which are kept in the store so that no edit or upgrade can move them.

        If fewer are kept under ``key``, ``following`` is given those and returns the rest.
        """
        store = self.campaign.store
        names = self.inputs.names
        stored = decode(store.note(key))
        if stored:
            X = np.column_stack([stored[name] for name in names])
        else:
            X = np.empty((0, len(names)))
        if len(X) < n:
            X = np.vstack([X, following(X)])
            store.set_note(key, encode(dict(zip(names, X.T))))
        return X

    def design_points(self) -> Array:
        """Return the points that the design adds to the table's, of shape (n, d). No run is made."""
        design = self.study.design
        n = self.study.design_runs
        key = "design " + self.key(design.method or "maximin", design.space)
        X = self.kept_points(key, n, self._further_design_points)
        if not len(X):
            return X
        # After `runs` is lowered, the points beyond it are used only if they are already paid for.
        used = [k < n or self.campaign.is_finished(x) for k, x in enumerate(X)]
        return X[used]

    def _further_design_points(self, kept: Array) -> Array:
        """Return the points that complete the ``kept`` ones. A new design starts from the earlier runs that suit it."""
        study = self.study
        reused = kept[:0]
        if not len(kept) and not self.optimum:
            reused = self._reusable_points()
            self._announce_new_design(len(reused))
        X = np.vstack([kept, reused])
        n_missing = study.design_runs - len(X)
        if n_missing <= 0:
            return reused
        new = extend_design(
            self.inputs,
            np.vstack([study.table.X, X]),
            n_missing,
            method=study.design_method,
            space=study.design.space,
            rng=study.rng("design"),
        )
        return np.vstack([reused, new])

    def _reusable_points(self) -> Array:
        """Return the finished points of designs under earlier laws, as far as they could be a design under these."""
        study = self.study
        store = self.campaign.store
        settings = (study.seed, study.design.method or "maximin", study.design.space)
        # These are the keys that ``design_points`` would have used, under each of the laws that the store has met.
        keys = ["design " + digest(number, *settings) for number in range(len(store.note("laws")))]
        runs = []
        if any(store.note(key) for key in keys):
            runs = [run for run in self.campaign.runs if run.stage == "design" and run.status != "pending"]
        X = self.points_of(runs)
        # Keep the points that are possible under these laws, and overfill no slice of any input's range.
        return X[fitting_rows(self.inputs, X, study.design_runs, study.design.space)]

    def _announce_new_design(self, n_reused: int) -> None:
        """Tell the user why a folder that already has a design is getting another."""
        if n_reused:
            self.notify(
                f"The laws have changed. {n_reused} earlier runs suit the new ones, and the rest of the design fills "
                "their gaps."
            )
        elif any(run.stage == "design" and run.status == "ok" for run in self.campaign.runs):
            self.notify("The laws, the seed or the design's method have changed, so a new design is run.")

    def points_of(self, runs: Sequence[Run]) -> Array:
        """Return the points at which these runs were asked for, of shape (n, d)."""
        rows = [self.inputs.columns.row(run.point) for run in runs]
        return np.array(rows, float).reshape(-1, len(self.inputs))

    def independent_points(self, n: int, *, paid: bool) -> Array:
        """Return the first ``n`` of one stream of independent draws, which all the sample-based analyses share.

        If they are to be ``paid`` for with runs, they are kept in the store.
        """
        drawn = self.inputs.sample(n, self.study.rng("independent"))
        if not paid:
            return drawn
        X = self.kept_points("independent " + self.key(), n, lambda kept: drawn[len(kept) :])
        return X[:n]

    # Runs

    @property
    def campaigns(self) -> list[Campaign]:
        """The full simulator's campaign, then that of each coarse level that can be run."""
        return [self.campaign, *(level.campaign for level in self.opened_levels if level.campaign)]

    @property
    def all_runs(self) -> list[Run]:
        """The store's runs on every level, pending ones included, in the order of their numbers."""
        runs = [run for campaign in self.campaigns for run in campaign.runs]
        return sorted(runs, key=lambda run: run.number)

    def runs(self, numbers: Sequence[int] | None = None) -> RunTable:
        """Return the table's runs and the store's finished ones, less those that the user has marked as failed.

        ``numbers`` limits those from the store.
        """
        runs = [run for run in self.campaign.runs if run.status != "pending"]
        if numbers is not None:
            chosen = set(numbers)
            runs = [run for run in runs if run.number in chosen]
        return (self.study.table + self.campaign.table(runs)).without(self.study.marks.failed)

    def has(self, runs: RunTable, output: str) -> Array:
        """Return a mask, of shape (n,), of the runs that are good and have this output."""
        return runs.has(output, self.study.outputs.grids.get(output))

    # What a surrogate is fitted to

    def training_runs(self, output: str, others: RunTable) -> tuple[RunTable, Array | None]:
        """Return the runs to fit an output to: the design's, then those of the ``others`` that are in range.

        An input's range covers both its law's support and the design's points. With the runs comes a mask of the
        others, which count as aimed runs; or None, if they are not to be told apart.
        """
        design = self.design[self.has(self.design, output)]
        support_low, support_high = np.array([law.support() for law in self.inputs.laws.values()]).T
        low = np.minimum(support_low, design.X.min(axis=0))
        high = np.maximum(support_high, design.X.max(axis=0))
        inside = np.all((low <= others.X) & (high >= others.X), axis=1)
        in_design = np.isin(others.numbers, design.numbers)
        rows = np.flatnonzero(self.has(others, output) & inside & ~in_design)
        stride = len(rows) // _MOST_EXTRA_RUNS + 1
        extra = others[rows[::stride]]

        runs = design + extra
        if not len(extra) or len(design) < _LEAST_SCORED:
            return runs, None
        return runs, np.arange(len(runs)) >= len(design)

    def lacking(self, output: str, others: RunTable) -> Runs:
        """Return the runs, of the design and among the ``others``, that failed or have no value for this output."""
        every = self.design + others.without(self.design.numbers.tolist())
        lacking = every[~self.has(every, output)]
        return Runs(lacking.X, lacking.outputs[output])

    def coarse_runs(self, output: str, tables_only: bool = False) -> Iterator[Runs]:
        """Yield the good runs of each coarse level that has enough, the dearest level first.

        They are given the full simulator's constants, since their own would look like a difference between the inputs.
        ``tables_only`` leaves out the levels that can be run.
        """
        for level in sorted(self.levels, key=lambda level: -level.cost):
            if tables_only and level.campaign:
                continue
            good = level.table[self.has(level.table, output)]
            if len(good) >= LEAST_RUNS:
                yield Runs(level.with_constants_of(self.inputs, good.X), good.outputs[output])

    def unfitted(self, output: str) -> AutoSurrogate:
        """Return a surrogate for this output with the study's settings, not yet fitted."""
        estimator = MultiFidelity if self.levels else AutoSurrogate
        settings = self.study.surrogates.model_dump()
        return estimator(self.inputs, **settings, bounds=self._bounds(output), random_state=self.study.seed)

    def _bounds(self, output: str) -> Any:
        """Return an output's stated bounds; or else those of its curve, if it cannot leave that curve's range."""
        specs = self.study.outputs.specs
        spec = specs[output]
        if spec.get("bounds") is not None:
            return spec["bounds"]
        if "curve" in spec and ("at" in spec or spec.get("reduce") in _WITHIN_THE_CURVE):
            return specs[spec["curve"]].get("bounds")
        return None

    # What an analysis is made on

    def model(self, output: str, on: str, stage: str) -> ModelLike:
        """Return an output's surrogate if ``on`` is "surrogate", and otherwise the simulator of that output."""
        if on == "surrogate":
            return self.focused.get(output, self.surrogates[output])
        return self.simulator(output, stage, stored=False)

    def simulator(self, output: str | None, stage: str, *, stored: bool = True) -> Source:
        """Return the simulator of one output, which gives shape (n,); or of all that are numbers, (n, outputs).

        ``stage`` and ``stored`` are as for ``viewed``.
        """
        if output:
            return self.viewed([output], lambda columns: columns[output], stage, stored=stored)
        outputs = self.study.outputs
        names = [name for name in outputs.names if not outputs.is_curve(name)]

        def side_by_side(columns: Mapping[str, Array]) -> Array:
            return np.column_stack([columns[name] for name in names])

        return self.viewed(names, side_by_side, stage, stored=stored)

    def viewed(
        self, names: Sequence[str], view: Callable[[Mapping[str, Array]], Array], stage: str, *, stored: bool
    ) -> Source:
        """Return a simulator whose value is ``view`` of the outputs ``names``. Its runs are filed under ``stage``.

        If those outputs are all formulas of the inputs, they are computed directly and start no solver. The exception
        is a study with no simulator, where ``stored`` has each point entered in the store as a run. The formulas then
        stand for the simulator, and their points are listed and reused like any runs.
        """
        study = self.study

        def by_runs(X: Array) -> Array:
            runs = self.campaign.run(X, stage)
            return view(self.campaign.table(runs).outputs)

        def by_formulas(X: Array) -> Array:
            unknown = dict.fromkeys(study.outputs.names, np.full(len(X), np.nan))
            return view(study.outputs.computed(self.inputs.columns.labelled(X) | unknown))

        formulas_are_runs = stored and not study.has_simulator
        if not formulas_are_runs and all(map(study.is_free, names)):
            return Source(by_formulas, self.inputs, costly=False, stochastic=False)
        return Source(by_runs, self.inputs, costly=True, stochastic=self.stochastic)
