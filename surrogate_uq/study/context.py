"""What the stages work with: the study, its runs, its surrogates, and the results so far."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._codec import decode, encode
from .._numeric import Array
from ..design.plans import extend_design
from ..inputs.joint import Inputs
from ..simulators.campaign import Campaign
from ..simulators.outcome import digest
from ..surrogates.auto import AutoSurrogate
from .identity import laws_number

if TYPE_CHECKING:
    from .studyfile import Study


@dataclass(frozen=True)
class Source:
    """The true simulator as the analyses see it."""

    function: Callable[[Array], Array]
    inputs: Inputs
    _costly: bool

    def __call__(self, X: Array) -> Array:
        return self.function(X)


@dataclass
class Context:
    study: "Study"
    campaign: Campaign
    notify: Callable[[str], None] = lambda note: None  # for what is about to cost runs; not part of the results
    design: tuple[Array, Array] = field(init=False)
    surrogates: dict[str, AutoSurrogate] = field(default_factory=dict)
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # output -> key -> a Result, or a list of them

    @property
    def inputs(self) -> Inputs:
        return self.study.inputs

    @cached_property
    def _laws(self) -> int:
        return laws_number(self.campaign.store, self.inputs)

    def key(self, *parts: Any) -> str:
        return digest(self._laws, self.study.seed, *parts)

    def _kept_points(self, key: str, n: int, following: Callable[[Array], Array]) -> Array:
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
            if not len(X) and any(run.stage == "design" and run.status == "ok" for run in self.campaign.runs):
                self.notify("The laws, the seed or the design's method have changed, so a new design is run.")
            options: dict[str, Any] = {"method": study.design_method, "space": design.space, "rng": study.rng("design")}
            return extend_design(self.inputs, np.vstack([study.table[0], X]), study.design_runs - len(X), **options)

        key = "design " + self.key(design.method or "maximin", design.space)
        X = self._kept_points(key, study.design_runs, following)
        # After `runs` is lowered, the points beyond it are used only if they are already paid for.
        return X[[k < study.design_runs or self.campaign.is_finished(x) for k, x in enumerate(X)]] if len(X) else X

    def independent_points(self, n: int, *, paid: bool) -> Array:
        """The first ``n`` of one stream of independent draws, which all the sample-based analyses share."""
        drawn = self.inputs.sample(n, self.study.rng("independent"))
        return self._kept_points("independent " + self.key(), n, lambda X: drawn[len(X) :])[:n] if paid else drawn

    def run_design(self) -> None:
        runs = list({run.number: run for run in self.campaign.run(self.design_points(), "design")}.values())
        X, Y = (np.vstack(pair) for pair in zip(self.study.table, self.campaign.table(runs)))
        self.design = X, Y

    def simulator(self, output: str | None, stage: str, *, stored: bool = True) -> Source:
        """One output, or all of them. Formulas of the inputs never start a solver, and are runs only if ``stored``."""
        names = self.study.outputs.names
        wanted = names if output is None else [output]
        direct = (not stored or self.study.code is not None) and all(map(self.study.is_free, wanted))

        def evaluate(X: Array) -> Array:
            if direct:
                unknown = dict.fromkeys(names, np.full(len(X), np.nan))
                columns = self.study.outputs.computed(dict(zip(self.inputs.names, X.T)) | unknown)
            else:
                runs = self.campaign.run(X, stage)
                columns = {name: self.campaign.column(runs, name) for name in wanted}
            return columns[output] if output else np.column_stack([columns[name] for name in names])

        return Source(evaluate, self.inputs, not direct)

    def made_at(self, X: Array) -> Array:
        """Where the runs of these points were really made."""
        return self.campaign.table(self.campaign.plan(X, ""))[0]

    def model(self, output: str, on: str, stage: str) -> Any:
        return self.surrogates[output] if on == "surrogate" else self.simulator(output, stage, stored=False)

    def runs(self, output: str, numbers: list[int] | None = None) -> tuple[Array, Array]:
        """The table's runs and the finished ones in the store, or only those with these numbers."""
        chosen = None if numbers is None else set(numbers)
        runs = [r for r in self.campaign.runs if r.status != "pending" and (chosen is None or r.number in chosen)]
        X, Y = self.study.table
        y = np.concatenate([Y[:, self.study.outputs.names.index(output)], self.campaign.column(runs, output)])
        return np.vstack([X, self.campaign.table(runs)[0]]), y

    def design_runs(self, output: str) -> tuple[Array, Array]:
        """Without the other stages' runs, of which a resumed study would have more."""
        return self.design[0], self.design[1][:, self.study.outputs.names.index(output)]
