"""A failure event on a model, with the runs that have been paid for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import catalogue
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array, as_real, spread, varies
from ...inputs.joint import Inputs
from ...surrogates.kriging.suspects import error_codes
from ..posterior.number import Model
from .result import FailureResult

_NUDGE = 1e-9  # in standard deviations: no output moves with it, but a run store takes it for a new point
_SCATTER = 1e-4  # of the outputs' spread: runs at one point that differ by more are noisy
MANY_INPUTS = 25  # beyond them, a budget of runs no longer determines a full covariance or a long search


class Event(NamedTuple):
    column: int
    side: str
    threshold: float
    label: str


class Problem:
    """The margin is negative exactly where the output is beyond the threshold."""

    def __init__(self, model: Model | None, inputs: Inputs, threshold: float, side: str, budget: int) -> None:
        self.model, self.inputs, self.threshold, self.side, self.budget = model, inputs, threshold, side, budget
        self.d = len(inputs)
        self.U, self.X, self.y = np.empty((0, self.d)), np.empty((0, self.d)), np.empty(0)
        self.spent: dict[str, int] = {}
        self.coarse_cost: Callable[[], int] = lambda: 0  # in full runs
        self._known: dict[bytes, float] = {}
        self.noisy = False  # its runs scatter, so that a point may fail in one run and not in the next
        self.may_be_noisy = model is not None and not model.free and model.stochastic is not False
        self.coded = 0  # runs whose output was an error code, which count as crashed
        self.sampling_noise: Callable[[Array], Array] | None = None  # what a noisy surrogate adds to its prediction
        self.crashes_elsewhere: Callable[[Array], Array] | None = None  # marks points where other runs suggest a crash

    def margin(self, y: Array) -> Array:
        return y - self.threshold if self.side == "below" else self.threshold - y

    def output(self, margin: Array) -> Array:
        return self.threshold + (margin if self.side == "below" else -margin)

    @property
    def n_runs(self) -> int:
        return sum(self.spent.values())

    @property
    def left(self) -> int:
        return self.budget - self.n_runs - self.coarse_cost()

    def remember(self, U: Array, X: Array, y: Array) -> None:
        y = self._without_error_codes(self.worst(y))
        self.U, self.X, self.y = np.vstack([self.U, U]), np.vstack([self.X, X]), np.concatenate([self.y, y])
        self._known.update(zip(map(bytes, np.ascontiguousarray(X)), y))

    def _without_error_codes(self, y: Array) -> Array:
        """A value such as −9999 says that the solver failed, not on which side the run lies."""
        every = np.concatenate([self.y, y])
        finite = np.isfinite(every)
        coded = np.zeros(len(every), bool)
        coded[finite] = error_codes(every[finite]) if finite.any() else False
        self.coded += int(coded.sum())
        self.y = np.where(coded[: len(self.y)], np.nan, self.y)
        return np.where(coded[len(self.y) :], np.nan, y)

    def _differ(self, first: Array, second: Array) -> bool:
        good = self.y[np.isfinite(self.y)]
        return bool(len(good) and varies(good) and np.any(np.abs(first - second) > _SCATTER * spread(good)))

    def declare_noisy(self) -> None:
        self.noisy, self.may_be_noisy = True, False

    def run_with_a_repeat(self, U: Array, stage: str) -> None:
        """Run ``U``, with its last point replaced by a repeat, which shows whether the simulator is noisy.

        The repeated run is the one nearest the limit state, or else the batch's first.
        """
        self.may_be_noisy = False
        earlier = np.isfinite(self.y).any()
        row = int(np.nanargmin(np.abs(self.margin(self.y)))) if earlier else len(self.y)
        repeat = (self.U[row] if earlier else U[0]) + _NUDGE
        y = self.run(np.vstack([U[:-1], repeat]), stage)
        if self._differ(self.y[row], y[-1]):
            self.declare_noisy()

    def start_from(self, X: Array, y: Array, columns: Inputs) -> list[Note]:
        """Take in earlier runs, whose ``columns`` may hold constants. Returns a warning if the laws rule some out."""
        # A posterior's table ends where its mass does, but the priors' runs beyond it are as good as any.
        low, high = np.array(
            [(-np.inf, np.inf) if "scores" in law.spec else law.support() for law in columns.laws.values()]
        ).T
        possible = np.all((low <= X) & (high >= X), axis=1)
        X = X[possible][:, columns.random]
        self.remember(np.clip(self.inputs.to_normal(X), -9, 9), X, y[possible])
        first, group = np.unique(self.X, axis=0, return_index=True, return_inverse=True)[1:]
        if self._differ(self.y, self.y[first[group.ravel()]]):
            self.declare_noisy()
        note = catalogue.IMPOSSIBLE_RUNS(count=np.sum(~possible))
        return [] if possible.all() else [note]

    def run(self, U: Array, stage: str) -> Array:
        """The outputs at points of standard normal space. Without noise, a point that was already run costs nothing."""
        X = self.inputs.at_normal(U)
        self.spent.setdefault(stage, 0)
        if self.noisy:
            self.remember(U, X, self._outputs(X, stage))
            return self.y[len(self.y) - len(U) :].copy()
        keys = list(map(bytes, np.ascontiguousarray(X)))
        new = list({key: row for row, key in enumerate(keys) if key not in self._known}.values())
        if new:
            self.remember(U[new], X[new], self._outputs(X[new], stage))
        return np.array([self._known[key] for key in keys])

    def known(self, U: Array) -> Array:
        return np.array([self._known[bytes(x)] for x in np.ascontiguousarray(self.inputs.at_normal(U))])

    def evaluate(self, X: Array, stage: str) -> Array:
        """The outputs, counted but not remembered: for methods that make millions of calls."""
        return self.worst(self._outputs(X, stage)) if len(X) else np.empty(0)

    def _outputs(self, X: Array, stage: str) -> Array:
        assert self.model is not None and len(X) <= self.left
        self.spent[stage] = self.spent.get(stage, 0) + len(X)
        Y = self.model.table(X)
        return Y + self.sampling_noise(X) if self.sampling_noise else Y

    def worst(self, Y: Array) -> Array:
        """A curve fails if it does anywhere."""
        Y = Y.reshape(len(Y), -1 if len(Y) else 1)
        return Y.max(axis=1) if self.side == "above" else Y.min(axis=1)

    def result(
        self, method: str, estimate: float, interval: tuple[float, float], cv: float, stopped: str, **details: Any
    ) -> FailureResult:
        return FailureResult(
            estimate=estimate,
            interval=interval,
            cv=cv,
            method=method,
            side=self.side,
            threshold=self.threshold,
            runs_by_stage=dict(self.spent),
            stopped=stopped,
            **details,
        )

    def importance(self, U: Array, weights: Array) -> dict[str, float]:
        """Each input's share of how far the failing points stray from the input law.

        For a plane limit state these are FORM's importance factors; they also see symmetric regions.
        """
        kept = weights > 1e-9 * weights.max(initial=0)
        if kept.sum() < 2:
            return {}
        scores = self.inputs.dependence.from_normal(U[kept])
        mean = np.average(scores, axis=0, weights=weights[kept])
        shift = mean**2 + np.abs(np.average((scores - mean) ** 2, axis=0, weights=weights[kept]) - 1)
        return dict(zip(self.inputs.names, (shift / shift.sum()).tolist()))

    def runs_for_plot(self, importance: dict[str, float]) -> dict[str, Array]:
        names = self.inputs.names
        leading = sorted(names, key=lambda name: -importance.get(name, 0))[:2]
        rows = slice(-2000, None)
        columns = {name: self.X[rows, names.index(name)] for name in leading}
        if len(columns) == 1:
            columns["the output "] = self.y[rows]
        return {**columns, " margin": self.margin(self.y[rows])}


class System(Problem):
    """Several outputs, each with its own threshold, of which ``kind`` ("any" or "all") must fail.

    Its own output is the deciding margin, in units of each one's spread over the first runs.
    """

    def __init__(
        self, model: Model | None, inputs: Inputs, events: list[Event], outputs: int, kind: str, budget: int
    ) -> None:
        super().__init__(model, inputs, 0.0, "below", budget)
        self.events, self.outputs, self.kind, self.scales = events, outputs, kind, np.empty(0)
        self.parts = [Problem(None, inputs, event.threshold, event.side, 0) for event in events]

    def remember(self, U: Array, X: Array, y: Array) -> None:
        if len(y):
            super().remember(U, X, y)
            for part, event in zip(self.parts, self.events):
                part.remember(U, X, y[:, event.column])

    def declare_noisy(self) -> None:
        super().declare_noisy()
        for part in self.parts:
            part.declare_noisy()

    def worst(self, Y: Array) -> Array:
        require(
            Y.shape[1:] == (self.outputs,),
            f"there are thresholds for {self.outputs} outputs, but the runs have shape {Y.shape}.",
        )
        margins = np.column_stack([part.margin(Y[:, event.column]) for part, event in zip(self.parts, self.events)])
        if not len(self.scales):
            self.scales = spread(np.nan_to_num(margins))
        known = (np.fmin if self.kind == "any" else np.fmax).reduce(margins / self.scales, axis=1)
        decided = known < 0 if self.kind == "any" else known >= 0  # whatever a missing output would have been
        return np.where(decided | ~np.isnan(margins).any(axis=1), known, np.nan)


def checked_runs(runs: Any, inputs: Inputs) -> tuple[Array, Array]:
    require(isinstance(runs, tuple | list) and len(runs) == 2, "runs must be a pair (X, y).")
    X, y = inputs.points(runs[0], "the runs' X"), as_real(runs[1], "the runs' y")
    require(y.shape[:1] == (len(X),) and y.ndim <= 2, f"the runs' y must have shape ({len(X)},); got {y.shape}.")
    return X, np.where(np.isfinite(y), y, np.nan)
