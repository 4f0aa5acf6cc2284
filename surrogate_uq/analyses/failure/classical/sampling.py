"""Crude Monte Carlo, and importance sampling from a given density.

Points are drawn from a density q, and each has the weight π / q, where π is the density of the inputs. The estimate is
the mean of weight × 1{failure}. A run fails if its *margin* is negative, and a crashed run counts as a failure.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from ....core import catalogue
from ....core.errors import require
from ....core.notes import Note
from ....core.numeric import Array
from ....inputs.joint import Inputs
from ..defensive.instrumental import effective_size
from ..problem import Problem
from ..result import FailureResult, TracePoint, crash_warning

Draw = Callable[[int], tuple[Array, Array]]  # n -> points in physical units, shape (n, d), and their weights

_GROWTH = 4  # a batch adds one draw for so many that were made, so that the target is not overshot by much
_SMALLEST_BATCH = 50
_LARGEST_BATCH = 200_000  # for the sake of memory
_MOST_KEPT = 20_000  # failing points, likewise
_MOST_DRAWS_PER_RUN = 1000  # a draw with no weight costs no run, so the budget alone may never end the loop

# Rules of thumb for how many failing draws a figure needs. The last two are effective sample sizes.
_LEAST_TO_STOP = 30
_LEAST_FOR_INTERVAL = 20  # with fewer there is a warning
_LEAST_FOR_IMPORTANCE = 10


@dataclass
class _WeightedMean:
    """These running sums give the mean of weight × 1{event} over all the draws."""

    draws: int = 0
    hits: int = 0  # draws at which the event happened
    total: float = 0.0  # of their weights
    total_of_squares: float = 0.0

    def add(self, weights: Array, happened: Array) -> None:
        """Count a batch of draws."""
        self.draws += len(weights)
        self.hits += int(happened.sum())
        self.total += weights[happened].sum()
        self.total_of_squares += (weights[happened] ** 2).sum()

    @property
    def mean(self) -> float:
        return self.total / self.draws

    @property
    def standard_error(self) -> float:
        variance = np.maximum(self.total_of_squares / self.draws - np.square(self.mean), 0)
        return np.sqrt(variance / max(self.draws - 1, 1))

    @property
    def cv(self) -> float:
        """The mean's coefficient of variation is NaN until the event has happened."""
        if not self.hits:
            return np.nan
        return float(self.standard_error / self.mean)

    @property
    def effective_size(self) -> float:
        """The effective number of hits is Kish's (Σw)² / Σw²."""
        if not self.hits:
            return 0.0
        return float(self.total**2 / self.total_of_squares)


@dataclass
class _Tally:
    """A tally is all that is kept of the draws, so that memory stays bounded."""

    failed: _WeightedMean = field(default_factory=_WeightedMean)
    failed_or_crashed: _WeightedMean = field(default_factory=_WeightedMean)
    failing_points: list[Array] = field(default_factory=list)  # by batch, for the first batches only
    failing_weights: list[Array] = field(default_factory=list)

    def add(self, X: Array, weights: Array, margins: Array) -> None:
        """Count a batch of draws. A crashed run's margin is NaN."""
        failing = margins < 0
        self.failed.add(weights, failing)
        self.failed_or_crashed.add(weights, failing | np.isnan(margins))
        if self.failed_or_crashed.hits < _MOST_KEPT or not self.failing_points:
            self.failing_points.append(X[failing])
            self.failing_weights.append(weights[failing])

    @property
    def draws(self) -> int:
        return self.failed.draws

    @property
    def crashed(self) -> int:
        return self.failed_or_crashed.hits - self.failed.hits


def monte_carlo(problem: Problem, target_cv: float | None, rng: np.random.Generator) -> FailureResult:
    """Return the share of failures among independent draws from the input laws."""

    def draw(n: int) -> tuple[Array, Array]:
        return problem.inputs.sample(n, rng), np.ones(n)

    return weighted_sampling(problem, draw, "monte_carlo", target_cv)


def importance_sampling(
    problem: Problem, proposal: Inputs, target_cv: float | None, rng: np.random.Generator
) -> FailureResult:
    """Return the estimate from draws of ``proposal``, with a warning if it does not cover the input laws."""
    inputs = problem.inputs
    check_proposal(proposal, inputs)
    proposal = proposal.varying
    columns = [proposal.names.index(name) for name in inputs.names]

    def draw(n: int) -> tuple[Array, Array]:
        X = proposal.sample(n, rng)
        weights = np.exp(inputs.log_density(X[:, columns]) - proposal.log_density(X))
        return X[:, columns], weights

    result = weighted_sampling(problem, draw, "importance", target_cv)

    too_narrow = []
    for name, law in inputs.laws.items():
        low, high = law.support()
        proposal_low, proposal_high = proposal[name].support()
        if proposal_low > low or proposal_high < high:
            too_narrow.append(name)
    if too_narrow:
        return result.warned(catalogue.NARROW_PROPOSAL(listed=", ".join(too_narrow)))
    return result


def check_proposal(proposal: Any, inputs: Inputs) -> None:
    """Refuse a proposal unless it has a law of the same kind, discrete or not, for each random input."""
    require(
        isinstance(proposal, Inputs) and set(proposal.varying.names) == set(inputs.varying.names),
        f"method='importance' needs proposal=, an Inputs with laws for {inputs.names}.",
    )
    for name, law in inputs.varying.laws.items():
        require(
            law.discrete == proposal[name].discrete,
            f"the proposal for '{name}' must be discrete exactly if its law is.",
        )


def binomial_interval(hits: int, n: int) -> tuple[float, float]:
    """Return Clopper and Pearson's exact 95 % interval for a probability."""
    interval = stats.binomtest(hits, n).proportion_ci(method="exact")
    return float(interval.low), float(interval.high)


def weighted_sampling(problem: Problem, draw: Draw, method: str, target_cv: float | None) -> FailureResult:
    """Sample in growing batches until the budget is spent or the coefficient of variation reaches ``target_cv``."""
    tally = _Tally()
    failures = tally.failed_or_crashed
    trace = []
    stopped = "the budget was spent"
    while problem.left:
        size = int(np.clip(tally.draws // _GROWTH, _SMALLEST_BATCH, _LARGEST_BATCH))
        X, weights = draw(min(problem.left, size))
        allowed = weights > 0
        margins = np.ones(len(X))  # a point that the input laws rule out is not run, and counts as safe
        margins[allowed] = problem.margin(problem.evaluate(X[allowed], "sampling"))
        require(
            tally.draws < _MOST_DRAWS_PER_RUN * problem.budget,
            "the proposal draws almost no point that the input laws allow.",
        )
        tally.add(X, weights, margins)
        trace.append(TracePoint(problem.n_runs, failures.mean, from_surrogate=False))

        may_stop = failures.hits >= _LEAST_TO_STOP
        if target_cv is not None and may_stop and failures.standard_error <= target_cv * failures.mean:
            stopped = "target_cv was reached"
            break

    estimate = float(min(failures.mean, 1))
    notes = _notes(failures, method)
    bracket = None
    if tally.crashed:
        bracket = (float(min(tally.failed.mean, 1)), estimate)
        notes.append(crash_warning(tally.crashed, tally.draws, *bracket))
    return problem.result(
        method,
        estimate,
        _interval(tally, estimate, method),
        failures.cv,
        stopped,
        importance=_importance(problem, tally),
        effective_sample_size=failures.effective_size,
        n_crashed=tally.crashed,
        bracket=bracket,
        _convergence=np.array(trace, dtype=float),
        warnings=notes,
    )


def _interval(tally: _Tally, estimate: float, method: str) -> tuple[float, float]:
    """Return the 95 % interval. Its lower end counts the crashed runs as safe, and its upper end as failures."""
    failures = tally.failed_or_crashed
    if method == "monte_carlo":
        low, _ = binomial_interval(tally.failed.hits, tally.draws)
        _, high = binomial_interval(failures.hits, tally.draws)
        return low, high
    if not failures.hits:
        return 0.0, 1.0

    # Student's interval, whose upper end is taken on the logarithmic scale because the weights are skewed.
    quantile = stats.t.ppf(0.975, max(failures.effective_size, 2))
    low = float(np.clip(tally.failed.mean - quantile * tally.failed.standard_error, 0, estimate))
    high = float(min(estimate * np.exp(quantile * failures.cv), 1))
    return low, high


def _notes(failures: _WeightedMean, method: str) -> list[Note]:
    """Return the warnings about too few failing draws, and about an estimate above 1."""
    notes = []
    if not failures.hits and method == "monte_carlo":
        notes.append(catalogue.NO_RUN_FAILED())
    elif not failures.hits:
        notes.append(catalogue.PROPOSAL_MISSED())
    elif failures.effective_size < _LEAST_FOR_INTERVAL:
        notes.append(catalogue.FEW_FAILING_RUNS(size=failures.effective_size))
    if failures.mean > 1:
        notes.append(catalogue.ESTIMATE_CAPPED(estimate=failures.mean))
    return notes


def _importance(problem: Problem, tally: _Tally) -> dict[str, float]:
    """Return each input's share in driving failure, or nothing if too few draws failed to tell."""
    weights = np.concatenate(tally.failing_weights)
    if effective_size(weights) >= _LEAST_FOR_IMPORTANCE:
        X = np.concatenate(tally.failing_points)
        return problem.importance(problem.inputs.to_normal(X), weights)
    return {}
