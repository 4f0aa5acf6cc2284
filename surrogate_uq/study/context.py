"""What a stage is given: the study, its runs and, once they exist, the surrogates and the earlier results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ..analyses.calibration.result import Calibration
from ..analyses.optimization.result import Optimum
from ..analyses.posterior.number import ModelLike
from ..core.codec import decode, encode
from ..core.notes import Note
from ..core.numeric import Array
from ..design.plans import extend_design, fitting_rows
from ..inputs.joint import Inputs
from ..simulators.campaign import MANUAL, Campaign
from ..simulators.outcome import digest
from ..simulators.run_table import RunTable
from ..simulators.store.database import Run
from ..surrogates.common.runs import Runs
from ..surrogates.multifidelity import MultiFidelity
from ..surrogates.selection.auto import AutoSurrogate
from .file.identity import laws_number
from .file.study import Study
from .fitting import Fitted

_MOST_EXTRA_RUNS = 1000  # beyond the design; an even share of a large Monte Carlo sample says as much as all of it
_LEAST_SCORED = 8
_WITHIN_THE_CURVE = ("max", "min", "first", "last", "mean")  # numbers that keep to its bounds


@dataclass(frozen=True)
class Source:
    """The true simulator as the analyses see it."""

    function: Callable[[Array], Array]
    inputs: Inputs
    costly: bool
    stochastic: bool | None = None  # None if only a repeated run can tell

    def __call__(self, X: Array) -> Array:
        return self.function(X)


@dataclass(frozen=True)
class Level:
    """A coarser code."""

    name: str
    inputs: Inputs  # with its own constants
    campaign: Campaign | None  # None when a table holds its runs
    table: RunTable  # its design's runs
    cost: float  # of a full run; 0 if unknown
    settings: Array  # for each input, the value that this level gives it, or NaN

    def placed(self, X: Array) -> Array:
        """Points with this level's settings."""
        return np.where(np.isnan(self.settings), X, self.settings)

    def made(self, X: Array, stage: str) -> RunTable:
        assert self.campaign is not None
        return self.campaign.table(self.campaign.run(self.placed(X), f"{self.name}: {stage}"))


@dataclass(frozen=True, kw_only=True)
class Context:
    """Each step of the pipeline returns a copy with more filled in."""

    study: Study
    campaign: Campaign
    design: RunTable  # the table's runs, then the design's
    marked_in_design: int = 0  # how many more it would hold, had the user not marked them as failed
    calibration: Calibration | None = None  # with it, the study's laws are the posterior
    optimum: Optimum | None = None  # with it, they are those at the chosen design
    levels: Sequence[Level] = ()
    design_notes: Sequence[Note] = ()
    asked: Mapping[str, set[str]] = field(default_factory=dict)  # output -> the labels of its stages
    surrogates: Mapping[str, Fitted] = field(default_factory=dict)
    focused: Mapping[str, Fitted] = field(default_factory=dict)  # those that answer better under a posterior
    results: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # output -> key -> a Result, or a list

    @property
    def inputs(self) -> Inputs:
        return self.study.inputs

    @property
    def stochastic(self) -> bool | None:
        """Whether the simulator's runs scatter, if that is known. A run made by hand is not repeated to find out."""
        if self.campaign.seeded or self.study.table.seeded:
            return True
        return False if self.study.code in (None, MANUAL) else None

    def calibrated(self, calibration: Calibration) -> "Context":
        learnt = self.study.learnt.calibrated(calibration.inputs, list(calibration.parameters))
        return replace(self, study=replace(self.study, learnt=learnt), calibration=calibration)

    def at_design(self, optimum: Optimum) -> "Context":
        learnt = self.study.learnt.calibrated(optimum.inputs, [])
        learnt.copula_redraws = self.study.learnt.copula_redraws
        return replace(self, study=replace(self.study, learnt=learnt), optimum=optimum)

    def without_runs(self) -> "Context":
        """What the analyses on the surrogates need, which unlike the run store can be sent to another process."""
        study = replace(self.study, table=self.study.table[:0], levels=[])
        return replace(self, study=study, campaign=cast(Campaign, None), design=self.design[:0], levels=())

    def notify(self, text: str) -> None:
        """For what is about to cost runs. It is not part of the results."""
        self.campaign.policy.notify(text)

    def key(self, *parts: Any) -> str:
        return digest(laws_number(self.campaign.store, self.inputs), self.study.seed, *parts)

    def kept_points(self, key: str, n: int, following: Callable[[Array], Array]) -> Array:
        """At least ``n`` points. They are kept in the store, so that no edit or upgrade can move them."""
        store, names = self.campaign.store, self.inputs.names
        stored = decode(store.note(key))
        X = np.column_stack([stored[name] for name in names]) if stored else np.empty((0, len(names)))
        if len(X) < n:
            X = np.vstack([X, following(X)])
            store.set_note(key, encode(dict(zip(names, X.T))))
        return X

    def design_points(self) -> Array:
        study, design = self.study, self.study.design

        def following(X: Array) -> Array:
            reused = X[:0] if len(X) or self.optimum else self._still_fitting()
            if len(reused):
                self.notify(
                    f"The laws have changed. {len(reused)} earlier runs suit the new ones, and the rest of the design "
                    "fills their gaps."
                )
            elif (
                not len(X)
                and not self.optimum
                and any(run.stage == "design" and run.status == "ok" for run in self.campaign.runs)
            ):
                self.notify("The laws, the seed or the design's method have changed, so a new design is run.")
            if (X := np.vstack([X, reused])).shape[0] >= study.design_runs:
                return reused
            options: dict[str, Any] = {"method": study.design_method, "space": design.space, "rng": study.rng("design")}
            new = extend_design(self.inputs, np.vstack([study.table.X, X]), study.design_runs - len(X), **options)
            return np.vstack([reused, new])

        key = "design " + self.key(design.method or "maximin", design.space)
        X = self.kept_points(key, study.design_runs, following)
        # After `runs` is lowered, the points beyond it are used only if they are already paid for.
        return X[[k < study.design_runs or self.campaign.is_finished(x) for k, x in enumerate(X)]] if len(X) else X

    def _still_fitting(self) -> Array:
        """The finished points of designs under earlier laws, as far as they could be a design under these."""
        study, store = self.study, self.campaign.store
        settings = study.seed, study.design.method or "maximin", study.design.space
        earlier = (store.note("design " + digest(k, *settings)) for k in range(len(store.note("laws"))))
        runs = (
            [run for run in self.campaign.runs if run.stage == "design" and run.status != "pending"]
            if any(earlier)
            else []
        )
        X = np.array([self.inputs.columns.row(run.point) for run in runs], float).reshape(-1, len(self.inputs))
        return X[fitting_rows(self.inputs, X, study.design_runs, study.design.space)]

    def has(self, runs: RunTable, output: str) -> Array:
        return runs.has(output, self.study.outputs.grids.get(output))

    def training_runs(self, output: str, others: RunTable) -> tuple[RunTable, Array | None]:
        """The design's runs that have this output, then the ``others``, which are marked as not following the laws."""
        design = self.design[self.has(self.design, output)]
        low, high = np.array([law.support() for law in self.inputs.laws.values()]).T
        inside = (np.minimum(low, design.X.min(axis=0)) <= others.X) & (
            np.maximum(high, design.X.max(axis=0)) >= others.X
        )
        rows = np.flatnonzero(self.has(others, output) & inside.all(axis=1) & ~np.isin(others.numbers, design.numbers))
        rows = rows[:: len(rows) // _MOST_EXTRA_RUNS + 1]
        aimed = np.arange(len(design) + len(rows)) >= len(design)
        return design + others[rows], aimed if len(rows) and len(design) >= _LEAST_SCORED else None

    def lacking(self, output: str, others: RunTable) -> Runs:
        """The runs, of the design and among the ``others``, that failed or have no value for this output."""
        every = self.design + others.without(self.design.numbers.tolist())
        lacking = every[~self.has(every, output)]
        return Runs(lacking.X, lacking.outputs[output])

    def unfitted(self, output: str) -> AutoSurrogate:
        kind = MultiFidelity if self.levels else AutoSurrogate
        specs = self.study.outputs.specs
        spec, bounds = specs[output], specs[output].get("bounds")
        if bounds is None and ("at" in spec or spec.get("reduce") in _WITHIN_THE_CURVE) and "curve" in spec:
            bounds = specs[spec["curve"]].get("bounds")
        return kind(self.inputs, **self.study.surrogates.model_dump(), bounds=bounds, random_state=self.study.seed)

    def coarse_runs(self, output: str, tables_only: bool = False) -> Iterator[Runs]:
        """With the fine code's constants, which would otherwise look like a difference between the inputs."""
        for level in sorted(self.levels, key=lambda level: -level.cost):
            good = level.table[self.has(level.table, output)]
            if len(good) > 2 and not (tables_only and level.campaign):
                as_fine = self.inputs.with_constants(good.X[:, self.inputs.random])
                yield Runs(np.where(np.isnan(level.settings), good.X, as_fine), good.outputs[output])

    def independent_points(self, n: int, *, paid: bool) -> Array:
        """The first ``n`` of one stream of independent draws, which all the sample-based analyses share."""
        drawn = self.inputs.sample(n, self.study.rng("independent"))
        return self.kept_points("independent " + self.key(), n, lambda X: drawn[len(X) :])[:n] if paid else drawn

    def simulator(self, output: str | None, stage: str, *, stored: bool = True) -> Source:
        """One output, or all that are numbers."""
        names = (
            [output] if output else [name for name in self.study.outputs.names if not self.study.outputs.is_curve(name)]
        )
        return self.viewed(
            names,
            lambda columns: columns[output] if output else np.column_stack([columns[name] for name in names]),
            stage,
            stored=stored,
        )

    def viewed(
        self, names: Sequence[str], view: Callable[[Mapping[str, Array]], Array], stage: str, *, stored: bool
    ) -> Source:
        """Formulas of the inputs start no solver, and are runs only if ``stored``."""
        direct = (not stored or self.study.code is not None) and all(map(self.study.is_free, names))

        def evaluate(X: Array) -> Array:
            if not direct:
                return view(self.campaign.table(self.campaign.run(X, stage)).outputs)
            unknown = dict.fromkeys(self.study.outputs.names, np.full(len(X), np.nan))
            return view(self.study.outputs.computed(self.inputs.columns.labelled(X) | unknown))

        return Source(evaluate, self.inputs, not direct, False if direct else self.stochastic)

    def model(self, output: str, on: str, stage: str) -> ModelLike:
        if on == "surrogate":
            return self.focused.get(output, self.surrogates[output])
        return self.simulator(output, stage, stored=False)

    @property
    def all_runs(self) -> list[Run]:
        """Those of every level."""
        coarse = (run for level in self.levels if level.campaign for run in level.campaign.runs)
        return sorted([*self.campaign.runs, *coarse], key=lambda run: run.number)

    def runs(self, numbers: Sequence[int] | None = None) -> RunTable:
        """The table's runs and the finished ones in the store, or only those with these numbers."""
        chosen = None if numbers is None else set(numbers)
        runs = [r for r in self.campaign.runs if r.status != "pending" and (chosen is None or r.number in chosen)]
        return (self.study.table + self.campaign.table(runs)).without(self.study.marks.failed)
