"""A failure event on a model, with the runs that have been paid for.

A *run* is one call of the simulator. Its *margin* is the distance from its output to the threshold, and is negative if
the run fails. ``X`` holds points in physical units and ``U`` the same points in standard normal space, both with shape
(n, d). The output and the margin of a crashed run are NaN.
"""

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
from .noise_probe import batch_with_repeat, shows_noise
from .result import FailureResult

MANY_INPUTS = 25  # beyond them, a budget of runs no longer determines a full covariance or a long search
_FARTHEST_SCORE = 9  # stands for the infinite normal score of a point on a law's bound
_NEGLIGIBLE_WEIGHT = 1e-9  # of the largest weight
_MOST_PLOTTED = 2000  # runs


class Event(NamedTuple):
    """One way to fail: the output in ``column`` is on this ``side`` ("above" or "below") of the threshold."""

    column: int
    side: str
    threshold: float
    label: str


class Problem:
    """A problem holds one failure event, makes runs within a budget, and remembers them in ``U``, ``X`` and ``y``.

    ``inputs`` are the random ones only. With no ``model`` it can only be given runs that were made elsewhere.
    """

    def __init__(self, model: Model | None, inputs: Inputs, threshold: float, side: str, budget: int) -> None:
        self.model = model
        self.inputs = inputs
        self.threshold = threshold
        self.side = side
        self.budget = budget
        self.d = len(inputs)

        self.U = np.empty((0, self.d))
        self.X = np.empty((0, self.d))
        self.y = np.empty(0)
        self._output_by_point: dict[bytes, float] = {}
        self.spent: dict[str, int] = {}  # the number of runs in each stage
        self.coarse_cost: Callable[[], int] = lambda: 0  # what a coarse code has taken from the budget, in full runs

        self.noisy = False  # its runs scatter, so that a point may fail in one run and not in the next
        self.may_be_noisy = model is not None and not model.free and model.stochastic is not False  # until probed
        self._repeated_rows: list[int] = []  # by the probe for noise
        self.sampling_noise: Callable[[Array], Array] | None = None  # what a noisy surrogate adds to its prediction
        self.crashes_elsewhere: Callable[[Array], Array] | None = None  # marks points where other runs suggest a crash

    def margin(self, y: Array) -> Array:
        """Return the margins of these outputs."""
        if self.side == "below":
            return y - self.threshold
        return self.threshold - y

    def output(self, margin: Array) -> Array:
        """Return the outputs that have these margins."""
        if self.side == "below":
            return self.threshold + margin
        return self.threshold - margin

    def worst(self, Y: Array) -> Array:
        """Return each run's value that is nearest to failure, shape (n,), since a curve fails if it does anywhere."""
        if not len(Y):
            return Y.reshape(0)
        Y = Y.reshape(len(Y), -1)
        if self.side == "above":
            return Y.max(axis=1)
        return Y.min(axis=1)

    @property
    def n_runs(self) -> int:
        """The number of runs that count in the budget leaves out those made earlier."""
        return sum(self.spent.values())

    @property
    def left(self) -> int:
        """This many more runs may be made."""
        return self.budget - self.n_runs - self.coarse_cost()

    @property
    def has_failing_run(self) -> bool:
        return bool(np.any(self.margin(self.y) < 0))

    def declare_noisy(self) -> None:
        """Treat the simulator as noisy from now on."""
        self.noisy = True
        self.may_be_noisy = False

    def run(self, U: Array, stage: str) -> Array:
        """Return the outputs at ``U``, shape (n,), and count the runs under ``stage``.

        Without noise, a point that was already run costs nothing.
        """
        X = self.inputs.at_normal(U)
        self.spent.setdefault(stage, 0)
        if self.noisy:
            self.remember(U, X, self._call_model(X, stage))
            return self.y[len(self.y) - len(U) :].copy()

        keys = _keys(X)
        row_by_new_point = {key: row for row, key in enumerate(keys) if key not in self._output_by_point}
        new = list(row_by_new_point.values())
        if new:
            self.remember(U[new], X[new], self._call_model(X[new], stage))
        return np.array([self._output_by_point[key] for key in keys])

    @property
    def repeatable(self) -> Array:
        """This marks the runs that have an output, and that the probe for noise has not yet repeated."""
        mask = np.isfinite(self.y)
        mask[self._repeated_rows] = False
        return mask

    @property
    def probe_is_undecided(self) -> bool:
        """Whether runs were repeated to look for noise, but crashes have kept them from telling."""
        return self.may_be_noisy and bool(self._repeated_rows)

    def run_probing_noise(self, U: Array, stage: str) -> None:
        """Run ``U``, with its last point replaced by a repeat, which shows whether the simulator is noisy.

        The repeated run is the one nearest the limit state, or else the batch's first. A crash shows nothing, so
        ``may_be_noisy`` then stays true, and the next probe takes another run.
        """
        rows = np.flatnonzero(self.repeatable)
        if len(rows):
            row = int(rows[np.abs(self.margin(self.y[rows])).argmin()])
            repeated = self.U[row]
        else:
            row = len(self.y)  # where the batch's first run will be kept
            repeated = U[0]
        y = self.run(batch_with_repeat(U, repeated), stage)
        self._repeated_rows.append(row)
        self.may_be_noisy = bool(np.isnan(self.y[row]) or np.isnan(y[-1]))
        self._declare_noisy_if_different(self.y[row], y[-1])

    def evaluate(self, X: Array, stage: str) -> Array:
        """Return the outputs at ``X``, counted but not remembered: this is for methods that make millions of calls."""
        if not len(X):
            return np.empty(0)
        return self.worst(self._call_model(X, stage))

    def known_outputs(self, U: Array) -> Array:
        """Return the outputs at points that have already been run."""
        return np.array([self._output_by_point[key] for key in _keys(self.inputs.at_normal(U))])

    def remember(self, U: Array, X: Array, y: Array) -> None:
        """Add runs to the record, without counting them. ``y`` has shape (n,), or (n, m) for curves."""
        outputs = np.concatenate([self.y, self.worst(y)])
        self.U = np.vstack([self.U, U])
        self.X = np.vstack([self.X, X])
        earlier = len(self.y)
        self.y = _without_error_codes(outputs)  # a new run may show that an earlier value was a code
        self._output_by_point.update(zip(_keys(X), self.y[earlier:]))

    def start_from(self, X: Array, y: Array, columns: Inputs) -> list[Note]:
        """Take in earlier runs, and return a warning if the input laws rule some of them out.

        ``columns`` describes the columns of ``X``, which may include constants.
        """
        possible = _within_supports(X, columns)
        X = X[possible][:, columns.random]
        self.remember(finite_scores(self.inputs, X), X, y[possible])

        # Any runs at the same point serve as a probe for noise.
        _, first_rows, groups = np.unique(self.X, axis=0, return_index=True, return_inverse=True)
        self._declare_noisy_if_different(self.y, self.y[first_rows[groups.ravel()]])

        if possible.all():
            return []
        return [catalogue.IMPOSSIBLE_RUNS(count=np.sum(~possible))]

    def _declare_noisy_if_different(self, first: Array, second: Array) -> None:
        """Compare outputs of runs at the same points. While all outputs are equal, there is no scale to judge by."""
        finite = self.y[np.isfinite(self.y)]
        if len(finite) and varies(finite) and shows_noise(first, second, spread(finite)):
            self.declare_noisy()

    def _call_model(self, X: Array, stage: str) -> Array:
        """Pay for runs, and return all their outputs, shape (n, outputs)."""
        assert self.model is not None and len(X) <= self.left
        self.spent[stage] = self.spent.get(stage, 0) + len(X)
        Y = self.model.table(X)
        if self.sampling_noise:
            return Y + self.sampling_noise(X)
        return Y

    def result(
        self, method: str, estimate: float, interval: tuple[float, float], cv: float, stopped: str, **details: Any
    ) -> FailureResult:
        """Return a result for this event and its runs. ``details`` are further fields of the result."""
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
        """Return each input's share of how far the failing points ``U``, with their weights, stray from its law.

        An input's normal score has mean 0 and variance 1 under its law, so it strays by mean² + |variance − 1|. For a
        plane limit state the shares are FORM's importance factors. The variance also shows symmetric regions.
        """
        kept = weights > _NEGLIGIBLE_WEIGHT * weights.max(initial=0)
        if kept.sum() < 2:
            return {}
        scores = self.inputs.dependence.from_normal(U[kept])
        mean = np.average(scores, axis=0, weights=weights[kept])
        variance = np.average((scores - mean) ** 2, axis=0, weights=weights[kept])
        departure = mean**2 + np.abs(variance - 1)
        return dict(zip(self.inputs.names, (departure / departure.sum()).tolist()))

    def runs_for_plot(self, importance: dict[str, float]) -> dict[str, Array]:
        """Return three columns of the latest runs: the two most important inputs, and the margin.

        A lone input is plotted against the output. The spaces in two keys keep them apart from the inputs' names.
        """
        names = self.inputs.names
        leading = sorted(names, key=lambda name: -importance.get(name, 0))[:2]
        rows = slice(-_MOST_PLOTTED, None)
        columns = {name: self.X[rows, names.index(name)] for name in leading}
        if len(columns) == 1:
            columns["the output "] = self.y[rows]
        columns[" margin"] = self.margin(self.y[rows])
        return columns


class System(Problem):
    """A system has several events, its components, of which ``kind`` ("any" or "all") must happen for it to fail.

    Its own output is the margin of the deciding component, in units of that margin's spread over the first runs. Each
    of ``parts`` keeps the same runs for one component.
    """

    def __init__(
        self, model: Model | None, inputs: Inputs, events: list[Event], n_outputs: int, kind: str, budget: int
    ) -> None:
        super().__init__(model, inputs, 0.0, "below", budget)
        self.events = events
        self.n_outputs = n_outputs
        self.kind = kind
        self.scales = np.empty(0)  # set by the first runs
        self.parts = [Problem(None, inputs, event.threshold, event.side, 0) for event in events]

    def remember(self, U: Array, X: Array, y: Array) -> None:
        """Add runs to the system's record and to each component's. ``y`` has shape (n, outputs)."""
        if not len(y):
            return
        super().remember(U, X, y)
        for part, event in zip(self.parts, self.events):
            part.remember(U, X, y[:, event.column])

    def declare_noisy(self) -> None:
        super().declare_noisy()
        for part in self.parts:
            part.declare_noisy()

    def worst(self, Y: Array) -> Array:
        """Return each run's deciding margin, shape (n,). It is NaN if a missing output could change the verdict."""
        require(
            Y.shape[1:] == (self.n_outputs,),
            f"there are thresholds for {self.n_outputs} outputs, but the runs have shape {Y.shape}.",
        )
        margins = np.column_stack([part.margin(Y[:, event.column]) for part, event in zip(self.parts, self.events)])
        if not len(self.scales):
            self.scales = spread(np.nan_to_num(margins))

        # fmin and fmax pass over the missing outputs.
        if self.kind == "any":
            deciding = np.fmin.reduce(margins / self.scales, axis=1)
            decided = deciding < 0  # one failing component is enough
        else:
            deciding = np.fmax.reduce(margins / self.scales, axis=1)
            decided = deciding >= 0  # one safe component is enough
        complete = ~np.isnan(margins).any(axis=1)
        return np.where(decided | complete, deciding, np.nan)


def checked_runs(runs: Any, inputs: Inputs) -> tuple[Array, Array]:
    """Return a user's pair (X, y) as arrays, with NaN for every output that is not finite."""
    require(isinstance(runs, tuple | list) and len(runs) == 2, "runs must be a pair (X, y).")
    X = inputs.points(runs[0], "the runs' X")
    y = as_real(runs[1], "the runs' y")
    require(y.shape[:1] == (len(X),) and y.ndim <= 2, f"the runs' y must have shape ({len(X)},); got {y.shape}.")
    return X, np.where(np.isfinite(y), y, np.nan)


def finite_scores(inputs: Inputs, X: Array) -> Array:
    """Return ``X`` in standard normal space, where even a point on or beyond a law's bound gets a finite place."""
    return np.clip(inputs.to_normal(X), -_FARTHEST_SCORE, _FARTHEST_SCORE)


def _keys(X: Array) -> list[bytes]:
    """Return a dictionary key for each point."""
    return [bytes(x) for x in np.ascontiguousarray(X)]


def _without_error_codes(y: Array) -> Array:
    """Return the outputs with NaN for a value such as −9999, which says that the solver failed and nothing more."""
    finite = np.isfinite(y)
    is_code = np.zeros(len(y), bool)
    if finite.any():
        is_code[finite] = error_codes(y[finite])
    return np.where(is_code, np.nan, y)


def _within_supports(X: Array, columns: Inputs) -> Array:
    """Return whether the input laws allow each point, shape (n,)."""
    supports = []
    for law in columns.laws.values():
        if "scores" in law.spec:
            # A calibrated law is a table that ends where its mass does, but runs beyond it are as good as any.
            supports.append((-np.inf, np.inf))
        else:
            supports.append(law.support())
    low, high = np.array(supports).T
    return np.all((low <= X) & (high >= X), axis=1)
