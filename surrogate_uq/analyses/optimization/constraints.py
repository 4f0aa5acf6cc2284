"""A limit on a failure probability, written as a quantile of the margin, which is far smoother than the probability.

Each margin has one surrogate over the decisions and the random inputs together. Its quantile is found by importance
sampling, with the same points for every design.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...surrogates.common.regions import Region, crash_region
from ...surrogates.kriging.process import GaussianProcess
from ..failure.limit_state.kriged import LimitState
from ..failure.problem import Event, Problem
from .noise import NoiseLaw
from .space import Space

_STEPS, _DIFFERENCE, _KEPT = 6, 0.3, 0.3  # of the search on a sphere: its steps, their probe, and their damping
_LESS_SURE = 2.0
_WIDE_EVERY = 4  # one point in so many is drawn more widely, for a limit state that bends
_WINDOW = np.exp(np.linspace(-0.2, 0.2, 5))  # a quantile is averaged over these multiples of its level, to smooth it


@dataclass(frozen=True)
class Requirement:
    """That "any" or "all" of the events happen has at most this probability."""

    events: Sequence[Event]
    kind: str
    probability: float

    @property
    def label(self) -> str:
        return f" {'or' if self.kind == 'any' else 'and'} ".join(event.label for event in self.events)


@dataclass(frozen=True)
class Sample:
    """Weighted points of the randomness at a design."""

    scattered: Array
    noise: Array  # a normal score for each, of a stochastic simulator
    weights: Array

    def quantiles(self, margins: Array, level: float) -> Array:
        """Of each row."""
        order = np.argsort(margins, axis=1)
        masses = np.cumsum(self.weights[order], axis=1) - self.weights[order] / 2
        ordered = np.take_along_axis(margins, order, 1)
        return np.array([np.interp(level * _WINDOW, mass, values).mean() for mass, values in zip(masses, ordered)])


class Constraint:
    def __init__(self, requirement: Requirement, space: Space, stochastic: bool) -> None:
        self.requirement, self.space, self.stochastic = requirement, space, stochastic
        self.aim = requirement.probability  # lowered so that the check can confirm it
        self.problems = [Problem(None, space.learnt.varying, e.threshold, e.side, 0) for e in requirement.events]
        self.parts: list[LimitState] = []
        self._crashes: Region | None = None
        self._noises: list[tuple[GaussianProcess, NoiseLaw]] = []  # those worked out since the last runs came

    def learn(self, X: Array, Y: Array, doubt: Callable[["Constraint"], float] | None) -> None:
        """``X`` and ``Y`` are all the runs so far. ``doubt`` measures a fit at the present design.

        A search picks the form that suits all the runs. It is refused if it is much less sure where the design is.
        """
        self._noises.clear()
        for problem, event in zip(self.problems, self.requirement.events):
            new = slice(len(problem.y), None)
            if len(X[new]):
                problem.remember(self._scores(X[new]), self._random(X[new]), Y[new, event.column])
            if self.stochastic:
                problem.declare_noisy()
        crashed = np.any([np.isnan(problem.y) for problem in self.problems], axis=0)
        if crashed.any():
            self._crashes = crash_region(self.space.inputs.columns.one_hot(X), crashed)
        self.parts = self.parts or [LimitState(problem, any_law=True) for problem in self.problems]
        earlier = list(map(copy, self.parts))
        for part in self.parts:
            part.update()
        if doubt and any(new.searched_at != old.searched_at for new, old in zip(self.parts, earlier)):
            searched, self.parts = self.parts, earlier
            for part, other in zip(self.parts, searched):
                part.searched_at = other.searched_at
                part.update()
            kept, with_old_form = self.parts, doubt(self)
            self.parts = searched
            if doubt(self) > _LESS_SURE * with_old_form:
                self.parts = kept

    def may_crash(self, X: Array) -> Array:
        """Whether a run at each point may give no verdict, going by the runs at all the designs."""
        if self._crashes is None:
            return np.zeros(len(X), bool)
        return self._crashes.holds(self.space.inputs.columns.one_hot(X))

    def _scores(self, X: Array) -> Array:
        return np.clip(self.space.learnt.varying.to_normal(self._random(X)), -9, 9)

    def _random(self, X: Array) -> Array:
        """The points as the limit states take them, without the constants."""
        return self.space.with_sizes(X)[:, self.space.inputs.random]

    def _noise(self, part: LimitState) -> NoiseLaw:
        process = part.process
        if not self.stochastic or not isinstance(process, GaussianProcess):
            return NoiseLaw()
        if not any(known is process for known, _ in self._noises):
            self._noises.append((process, NoiseLaw.of(process)))
        return next(law for known, law in self._noises if known is process)

    def _of_parts(self, X: Array, scores: Array | float) -> Array:
        """Each part's margins, with the noise at these normal scores."""
        rows = []
        for part in self.parts:
            margins = part.mean_at(self._random(X))
            if self.stochastic:
                noise = self._noise(part)
                margins = margins + noise.std_at(margins) * noise.at_score(scores)
            rows.append(margins)
        return np.array(rows)

    def deciding(self, margins: Array) -> Array:
        """The row that decides each column."""
        return margins.argmin(axis=0) if self.requirement.kind == "any" else margins.argmax(axis=0)

    def margins(self, X: Array, noise: Array | float = 0.0) -> Array:
        margins = self._of_parts(X, noise)
        return margins[self.deciding(margins), np.arange(len(X))]

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """The deviation is the surrogate's own, without any noise."""
        means, stds = self._of_each_part(X)
        picks = self.deciding(means), np.arange(len(X))
        return means[picks], stds[picks]

    def with_noise(self, X: Array, shift: float = 0.0) -> tuple[Array, Array]:
        """A mean and a deviation for which Φ(−mean / deviation) is the chance of a run's margin under ``shift``."""
        means, stds = self._of_each_part(X)
        if self.stochastic:
            for k, noise in enumerate(map(self._noise, self.parts)):
                stds[k] = np.hypot(stds[k], noise.std_at(means[k]))
                means[k] = shift - stds[k] * noise.score_of((shift - means[k]) / stds[k])
        picks = self.deciding(means), np.arange(len(X))
        return means[picks] - shift, stds[picks]

    def _of_each_part(self, X: Array) -> tuple[Array, Array]:
        U = self._scores(X)
        means, stds = np.transpose([part.mean_std(U) for part in self.parts], (1, 0, 2))
        for k, part in enumerate(self.parts):
            if self.stochastic and isinstance(part.process, GaussianProcess):
                least = stds[k] ** 2 / len(part.problem.y)  # the error of a plain mean
                stds[k] = np.sqrt(np.maximum(stds[k] ** 2 - part.process.noise**2, least))
            stds[k] *= part.overconfidence
        return means, stds

    def covariance(self, X: Array) -> Array:
        U, deciding = self._scores(X), self.deciding(self._of_parts(X, 0.0))
        return np.sum(
            [part.covariance(U) * np.outer(deciding == k, deciding == k) for k, part in enumerate(self.parts)], 0
        )

    def margins_at(self, designs: Array, sample: Sample) -> Array:
        """Shape (designs, points)."""
        X = self.space.points(designs[:, None], sample.scattered)
        return self.margins(X, np.tile(sample.noise, len(designs))).reshape(len(designs), -1)

    def slack(self, designs: Array, sample: Sample) -> Array:
        """Not negative where the probability is at most the aim."""
        return sample.quantiles(self.margins_at(designs, sample), self.aim)

    def sample(self, designs: Array, n: int, rng: np.random.Generator, radii: Sequence[float] = (1.0,)) -> Sample:
        """From normals about the worst points of these designs, at the aim's reliability index times each radius."""
        worst = self._worst_points(designs, rng)
        centres = np.vstack([radius * worst for radius in radii])
        r = centres.shape[1]
        wide = 1 + 1.5 / np.sqrt(r + 1)
        steps = normal_stream(r + 2, rng)(n)
        picks = np.minimum((special.ndtr(steps[:, 0]) * len(centres)).astype(int), len(centres) - 1)
        Z = centres[picks] + steps[:, 2:] * np.where(special.ndtr(steps[:, [1]]) < 1 / _WIDE_EVERY, wide, 1)
        squares = np.sum(Z**2, axis=1)
        gaps = squares[:, None] - 2 * Z @ centres.T + np.sum(centres**2, axis=1)
        densities = np.logaddexp(
            np.log(1 - 1 / _WIDE_EVERY) - gaps / 2, -np.log(_WIDE_EVERY) - r * np.log(wide) - gaps / 2 / wide**2
        )
        weights = np.exp(-squares / 2 - special.logsumexp(densities, axis=1)) * len(centres) / n
        return Sample(*self._split(np.clip(Z, -8, 8)), weights)

    def _split(self, Z: Array) -> tuple[Array, Array]:
        return self.space.scattered(Z[:, : self.space.dimension]), Z[:, -1] * self.stochastic

    def _worst_points(self, designs: Array, rng: np.random.Generator) -> Array:
        """Local minima of the margin on a sphere, by the advanced mean value iteration from random starts."""
        r, radius = self.space.dimension + self.stochastic, max(-special.ndtri(self.aim), 1e-3)
        directions = _unit(rng.standard_normal((len(designs), r)))
        directions[1::2] = -directions[:-1:2] if len(designs) % 2 else -directions[::2]
        probes = _DIFFERENCE * np.vstack([np.eye(r), -np.eye(r)])
        for _ in range(_STEPS):
            scattered, noise = self._split((radius * directions[:, None] + probes).reshape(-1, r))
            X = self.space.points(np.repeat(designs, 2 * r, axis=0), scattered)
            up, down = np.split(self.margins(X, noise).reshape(len(designs), -1), 2, axis=1)
            directions = _unit(_KEPT * directions + (1 - _KEPT) * _unit(down - up))
        return radius * directions


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
