"""A limit on a failure probability, written as a quantile of the margin, which is far smoother than the probability.

The *margin* is negative where the simulator fails, so P(failure) ≤ p says that its p quantile, the *slack*, is not
negative. Each margin has one surrogate over the decisions and the random inputs together. Its quantile is found by
importance sampling, with the same sample for every *design*, which is one value for each decision. ``X`` holds points
as the simulator takes them, shape (n, d).
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...surrogates.common.regions import Region, crash_region
from ...surrogates.kriging.process import GaussianProcess
from ..failure.limit_state.kriged import LimitState
from ..failure.problem import Event, Problem, finite_scores
from .noise import NoiseLaw
from .space import Space

_FARTHEST_SCORE = 8  # of a sampled point, in any one input
_LEAST_RADIUS = 1e-3  # stands for the reliability index of a target of one half

# These constants are empirical. benchmarks/optimization.py shows what a change does.
_WINDOW = np.exp(np.linspace(-0.2, 0.2, 5))  # a quantile is averaged over these multiples of its level, to smooth it
_LESS_SURE = 2.0  # a new form of kriging is refused if it multiplies the misclassified share by more than this
# The search for the worst points on a sphere:
SPHERE_STARTS = 12  # at one design, since failure may lie in several directions
_SPHERE_STEPS = 6
_DIFFERENCE = 0.3  # the step for slopes, in standard deviations
_DAMPING = 0.3  # the share of the last direction that a step keeps
# The sample about those points:
_WIDE_EVERY = 4  # one point in so many is drawn more widely, for a limit state that bends
_WIDENING = 1.5  # over the root of the dimension: what is then added to the deviation


@dataclass(frozen=True)
class Requirement:
    """The probability that "any" or "all" of the events happen must be at most ``probability``."""

    events: Sequence[Event]
    kind: str
    probability: float

    @property
    def label(self) -> str:
        conjunction = " or " if self.kind == "any" else " and "
        return conjunction.join(event.label for event in self.events)


@dataclass(frozen=True)
class Sample:
    """This is an importance sample of the randomness, which can be combined with any design."""

    scattered: Array  # shape (n, d), as ``Space.scattered`` gives it
    noise: Array  # shape (n,): a normal score for a stochastic simulator's noise at each point
    weights: Array  # shape (n,); their sum over an event is its probability

    def quantiles(self, margins: Array, level: float) -> Array:
        """Return the weighted quantile of each row of ``margins``, which has shape (designs, n)."""
        order = np.argsort(margins, axis=1)
        sorted_margins = np.take_along_axis(margins, order, 1)
        cumulative_weights = np.cumsum(self.weights[order], axis=1) - self.weights[order] / 2
        quantiles = []
        for probabilities, values in zip(cumulative_weights, sorted_margins):
            quantiles.append(np.interp(level * _WINDOW, probabilities, values).mean())
        return np.array(quantiles)


class Misclassified(NamedTuple):
    """Each of these points stands for a share of the target that the surrogate may have on the wrong side."""

    points: Array  # shape (n, d)
    shares: Array  # shape (n,)

    @property
    def total(self) -> float:
        return float(self.shares.sum())


class Constraint:
    """A constraint is a requirement with the surrogates that stand for it: one kriging, a *part*, for each event."""

    def __init__(self, requirement: Requirement, space: Space, stochastic: bool) -> None:
        self.requirement = requirement
        self.space = space
        self.stochastic = stochastic
        self.working_target = requirement.probability  # of the search; it is lowered so that the check can confirm it
        self._inputs = space.surrogate_inputs.varying
        self.problems = [Problem(None, self._inputs, event.threshold, event.side, 0) for event in requirement.events]
        self.parts: list[LimitState] = []  # made once there are runs
        self._crash_region: Region | None = None
        self._noise_laws: list[tuple[GaussianProcess, NoiseLaw]] = []  # those worked out since the last runs came

    def learn(self, X: Array, Y: Array, misclassified_share: Callable[["Constraint"], float] | None) -> None:
        """Refit on all the runs so far. ``misclassified_share`` judges a fit at the present design, if there is one."""
        self._noise_laws.clear()
        self._remember(X, Y)
        if not self.parts:
            self.parts = [LimitState(problem, any_law=True) for problem in self.problems]

        before = [copy(part) for part in self.parts]
        for part in self.parts:
            part.update()
        has_searched = any(new.searched_at != old.searched_at for new, old in zip(self.parts, before))
        if has_searched and misclassified_share:
            self._keep_surer_forms(before, misclassified_share)

    def _remember(self, X: Array, Y: Array) -> None:
        """Give each event's problem the runs that it lacks, and map where runs crash."""
        for problem, event in zip(self.problems, self.requirement.events):
            known = len(problem.y)
            if len(X) > known:
                problem.remember(self._scores(X[known:]), self._features(X[known:]), Y[known:, event.column])
            if self.stochastic:
                problem.declare_noisy()
        crashed = np.any([np.isnan(problem.y) for problem in self.problems], axis=0)
        if crashed.any():
            self._crash_region = crash_region(self.space.inputs.columns.one_hot(X), crashed)

    def _keep_surer_forms(
        self, old_parts: list[LimitState], misclassified_share: Callable[["Constraint"], float]
    ) -> None:
        """Go back to the forms of kriging in ``old_parts`` if the new ones are much less sure where the design is.

        A search picks the form that suits all the runs, of which most may lie at other designs.
        """
        new_parts = self.parts
        for old, new in zip(old_parts, new_parts):
            old.searched_at = new.searched_at  # so that it is refitted without a search
            old.update()

        self.parts = old_parts
        old_share = misclassified_share(self)
        self.parts = new_parts
        new_share = misclassified_share(self)
        if new_share > _LESS_SURE * old_share:
            self.parts = old_parts

    @property
    def looks_noisy(self) -> bool:
        """This is true if any part's fit leaves something that may be noise."""
        return any(part.looks_noisy for part in self.parts)

    def may_crash(self, X: Array) -> Array:
        """Return whether a run at each point may give no verdict, going by the runs at all the designs."""
        if self._crash_region is None:
            return np.zeros(len(X), bool)
        return self._crash_region.holds(self.space.inputs.columns.one_hot(X))

    def _features(self, X: Array) -> Array:
        """Return the points as the parts take them: without the constants, and with listed sizes as numbers."""
        return self.space.with_sizes(X)[:, self.space.inputs.random]

    def _scores(self, X: Array) -> Array:
        """Return the points in the parts' standard normal space."""
        return finite_scores(self._inputs, self._features(X))

    def _noise_law(self, part: LimitState) -> NoiseLaw:
        """Return the law of the noise about this part's fit, which is worked out once for each fit."""
        process = part.process
        if not self.stochastic or not isinstance(process, GaussianProcess):
            return NoiseLaw()
        for known_process, law in self._noise_laws:
            if known_process is process:
                return law
        law = NoiseLaw.of(process)
        self._noise_laws.append((process, law))
        return law

    def _part_margins(self, X: Array, noise_scores: Array | float) -> Array:
        """Return each part's margins, shape (parts, n), with any noise at these normal scores."""
        rows = []
        for part in self.parts:
            margins = part.mean_at(self._features(X))
            if self.stochastic:
                noise = self._noise_law(part)
                margins = margins + noise.std_at(margins) * noise.at_score(noise_scores)
            rows.append(margins)
        return np.array(rows)

    def _part_means_stds(self, X: Array) -> tuple[Array, Array]:
        """Return each part's mean and the deviation of that mean, without any noise. Both have shape (parts, n)."""
        U = self._scores(X)
        means, stds = np.transpose([part.mean_std(U) for part in self.parts], (1, 0, 2))
        for k, part in enumerate(self.parts):
            if self.stochastic and isinstance(part.process, GaussianProcess):
                least_variance = stds[k] ** 2 / len(part.problem.y)  # that of a plain mean of all the runs
                stds[k] = np.sqrt(np.maximum(stds[k] ** 2 - part.process.noise**2, least_variance))
            stds[k] *= part.overconfidence
        return means, stds

    def _deciding_parts(self, margins: Array) -> Array:
        """Return the number of the part that decides each point, from margins of shape (parts, n)."""
        if self.requirement.kind == "any":
            return margins.argmin(axis=0)
        return margins.argmax(axis=0)

    def margins(self, X: Array, noise_scores: Array | float = 0.0) -> Array:
        """Return the deciding part's margin at each point, shape (n,), with any noise at these normal scores."""
        margins = self._part_margins(X, noise_scores)
        return margins[self._deciding_parts(margins), np.arange(len(X))]

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the deciding part's mean and deviation at each point. That is the surrogate's error, without noise."""
        means, stds = self._part_means_stds(X)
        deciding = (self._deciding_parts(means), np.arange(len(X)))
        return means[deciding], stds[deciding]

    def with_noise(self, X: Array, shift: float = 0.0) -> tuple[Array, Array]:
        """Return a mean and a deviation for which Φ(−mean / deviation) is the chance of a margin under ``shift``."""
        means, stds = self._part_means_stds(X)
        if self.stochastic:
            for k, part in enumerate(self.parts):
                noise = self._noise_law(part)
                stds[k] = np.hypot(stds[k], noise.std_at(means[k]))
                # The noise may be skewed, so the mean is moved to where a normal law gives the same chance.
                score = noise.score_of((shift - means[k]) / stds[k])
                means[k] = shift - stds[k] * score
        deciding = (self._deciding_parts(means), np.arange(len(X)))
        return means[deciding] - shift, stds[deciding]

    def covariance(self, X: Array) -> Array:
        """Return the margin's covariance, shape (n, n). Points that different parts decide are unrelated."""
        U = self._scores(X)
        deciding = self._deciding_parts(self._part_margins(X, 0.0))
        blocks = []
        for k, part in enumerate(self.parts):
            decides_both = np.outer(deciding == k, deciding == k)
            blocks.append(part.covariance(U) * decides_both)
        return np.sum(blocks, axis=0)

    def margins_at(self, designs: Array, sample: Sample) -> Array:
        """Return the margin at each design under each point of the sample, shape (designs, points)."""
        X = self.space.points(designs[:, None], sample.scattered)
        return self.margins(X, np.tile(sample.noise, len(designs))).reshape(len(designs), -1)

    def slack(self, designs: Array, sample: Sample) -> Array:
        """Return each design's slack, which is not negative if its probability is within the working target."""
        return sample.quantiles(self.margins_at(designs, sample), self.working_target)

    def misclassified(self, design: Array, sample: Sample) -> Misclassified:
        """Return the sample's points at this design, with the share of the working target that each may have wrong."""
        X = self.space.points(design, sample.scattered)
        margins = self.margins_at(design[None], sample)
        # If the design is not safe, what matters is the quantile itself, which says how far it is from being so.
        level = min(float(sample.quantiles(margins, self.working_target)[0]), 0.0)
        _, stds = self.mean_std(X)
        chance_of_wrong_side = special.ndtr(-np.abs(margins[0] - level) / stds)
        return Misclassified(X, sample.weights * chance_of_wrong_side / self.working_target)

    def sample_at(self, design: Array, n: int, rng: np.random.Generator, radii: Sequence[float] = (1.0,)) -> Sample:
        """Return ``n`` points about the likeliest failures of one design."""
        return self.sample(np.tile(design, (SPHERE_STARTS, 1)), n, rng, radii)

    def sample(self, designs: Array, n: int, rng: np.random.Generator, radii: Sequence[float] = (1.0,)) -> Sample:
        """Return ``n`` points from a mixture of normals, centred on one worst point for each row of ``designs``.

        The centres lie at the working target's reliability index, times each of ``radii``.
        """
        worst = self._worst_points(designs, rng)
        centres = np.vstack([radius * worst for radius in radii])
        r = centres.shape[1]
        wide_std = 1 + _WIDENING / np.sqrt(r + 1)

        # The first coordinate of each point picks its centre, and the second its width.
        scores = normal_stream(r + 2, rng)(n)
        picks = np.minimum((special.ndtr(scores[:, 0]) * len(centres)).astype(int), len(centres) - 1)
        stds = np.where(special.ndtr(scores[:, [1]]) < 1 / _WIDE_EVERY, wide_std, 1)
        Z = centres[picks] + scores[:, 2:] * stds

        # A weight is the standard normal's density over the mixture's, and over n.
        squares = np.sum(Z**2, axis=1)
        squared_distances = squares[:, None] - 2 * Z @ centres.T + np.sum(centres**2, axis=1)
        log_narrow = np.log(1 - 1 / _WIDE_EVERY) - squared_distances / 2
        log_wide = -np.log(_WIDE_EVERY) - r * np.log(wide_std) - squared_distances / 2 / wide_std**2
        log_sum_over_centres = special.logsumexp(np.logaddexp(log_narrow, log_wide), axis=1)
        weights = np.exp(-squares / 2 - log_sum_over_centres) * len(centres) / n

        scattered, noise_scores = self._randomness(np.clip(Z, -_FARTHEST_SCORE, _FARTHEST_SCORE))
        return Sample(scattered, noise_scores, weights)

    def _randomness(self, Z: Array) -> tuple[Array, Array]:
        """Return the scattered inputs and the noise's scores, from normal scores whose last column is any noise's."""
        scattered = self.space.scattered(Z[:, : self.space.dimension])
        if self.stochastic:
            return scattered, Z[:, -1]
        return scattered, np.zeros(len(Z))

    def _worst_points(self, designs: Array, rng: np.random.Generator) -> Array:
        """Return, for each design, a local minimum of its margin on the sphere at the target's reliability index.

        It is found by the advanced mean value iteration (Wu, Millwater and Cruse, 1990), damped, from a random start.
        """
        count = len(designs)
        r = self.space.dimension
        if self.stochastic:
            r += 1  # the noise is one more random input
        radius = max(-special.ndtri(self.working_target), _LEAST_RADIUS)
        directions = _unit(rng.standard_normal((count, r)))
        directions[1::2] = -directions[:-1:2]  # the starts come in opposite pairs

        steps = _DIFFERENCE * np.vstack([np.eye(r), -np.eye(r)])
        for _ in range(_SPHERE_STEPS):
            Z = (radius * directions[:, None] + steps).reshape(-1, r)
            scattered, noise_scores = self._randomness(Z)
            X = self.space.points(np.repeat(designs, 2 * r, axis=0), scattered)
            forward, backward = np.split(self.margins(X, noise_scores).reshape(count, -1), 2, axis=1)
            downhill = _unit(backward - forward)
            directions = _unit(_DAMPING * directions + (1 - _DAMPING) * downhill)
        return radius * directions


def _unit(vectors: Array) -> Array:
    """Return each row scaled to length 1. A row of zeros stays so."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
