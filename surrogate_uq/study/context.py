"""What the stages work with: the study, its runs, its surrogates, and the results so far."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._codec import decode, encode
from .._numeric import Array
from ..design.plans import extend_design
from ..inputs.joint import Inputs
from ..results import Result
from ..simulators.campaign import Campaign
from ..simulators.outcome import digest
from ..surrogates.auto import AutoSurrogate

if TYPE_CHECKING:
    from .studyfile import Study

R = TypeVar("R", bound=Result)
RESULT_NOTES = "result "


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
    design: tuple[Array, Array] = field(init=False)
    surrogates: dict[str, AutoSurrogate] = field(default_factory=dict)
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # output -> key -> a Result, or a list of them

    @property
    def inputs(self) -> Inputs:
        return self.study.inputs

    def _key(self, *parts: Any) -> str:
        laws = {name: law.to_dict() for name, law in self.inputs.laws.items()}
        return digest(laws, self.inputs._dependence.specs, self.study.seed, *parts)

    def design_points(self) -> Array:
        """The design is kept in the store, so that raising its size adds to it and no upgrade can move it."""
        study, store, names = self.study, self.campaign.store, self.inputs.names
        key = "design " + self._key(study.design.method, study.design.space)
        stored = decode(store.note(key))
        X = np.column_stack([stored[name] for name in names]) if stored else np.empty((0, len(names)))
        if len(X) < study.design_runs:
            options: dict[str, Any] = {
                "method": study.design_method,
                "space": study.design.space,
                "rng": study.rng("design"),
            }
            X = np.vstack(
                [X, extend_design(self.inputs, np.vstack([study.table[0], X]), study.design_runs - len(X), **options)]
            )
            store.set_note(key, encode(dict(zip(names, X.T))))
            return X
        # After `runs` is lowered, the points beyond it are used only if they are already paid for.
        return X[[k < study.design_runs or self.campaign.is_finished(x) for k, x in enumerate(X)]] if len(X) else X

    def run_design(self) -> None:
        runs = list({run.number: run for run in self.campaign.run(self.design_points(), "design")}.values())
        X, Y = (np.vstack(pair) for pair in zip(self.study.table, self.campaign.table(runs)))
        self.design = X, Y

    def simulator(self, output: str | None, stage: str, *, stored: bool = True) -> Source:
        """One output, or all of them. Without ``stored``, a formula of the inputs is evaluated directly."""
        names = self.study.outputs.names
        wanted = names if output is None else [output]
        direct = not stored and all(map(self.study.is_free, wanted))

        def evaluate(X: Array) -> Array:
            if direct:
                unknown = dict.fromkeys(names, np.full(len(X), np.nan))
                columns = self.study.outputs.computed(dict(zip(self.inputs.names, X.T)) | unknown)
            else:
                columns = dict(zip(names, self.campaign.table(self.campaign.run(X, stage))[1].T))
            return columns[output] if output else np.column_stack([columns[name] for name in names])

        return Source(evaluate, self.inputs, not direct)

    def model(self, output: str, on: str, stage: str) -> Any:
        return self.surrogates[output] if on == "surrogate" else self.simulator(output, stage, stored=False)

    def runs(self, output: str, numbers: list[int] | None = None) -> tuple[Array, Array]:
        """The table's runs and the finished ones in the store, or only those with these numbers."""
        chosen = None if numbers is None else set(numbers)
        runs = [r for r in self.campaign.runs if r.status != "pending" and (chosen is None or r.number in chosen)]
        X, Y = (np.vstack(pair) for pair in zip(self.study.table, self.campaign.table(runs)))
        return X, Y[:, self.study.outputs.names.index(output)]

    def paid_once(
        self, output: str, settings: Any, compute: Callable[[tuple[Array, Array], np.random.Generator], R]
    ) -> R:
        """An analysis whose runs depend on earlier ones.

        The runs that it starts from are recorded first, so that after a crash it replays the same choices and finds
        its runs in the store. Its result is kept too, so that nothing is paid for again whatever else changes.
        """
        store, signature = self.campaign.store, self.study.outputs.signature(output)
        key = self._key(self.campaign.version, settings, signature, [a.tolist() for a in self.study.table])
        if (kept := store.note(RESULT_NOTES + key)) is not None:
            return decode(kept)
        if store.note("start " + key) is None:
            store.set_note("start " + key, [run.number for run in self.campaign.runs if run.status != "pending"])
        result = compute(self.runs(output, store.note("start " + key)), self.study.rng(output, settings))
        store.set_note(RESULT_NOTES + key, encode(result))
        return result

    def independent_points(self, n: int) -> Array:
        """The first ``n`` of one stream of independent draws, which all the sample-based analyses share."""
        return self.inputs.sample(n, self.study.rng("independent"))
