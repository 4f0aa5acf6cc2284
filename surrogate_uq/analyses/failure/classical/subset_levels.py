"""Subset simulation (Au and Beck, 2001) in standard normal space, on any function whose negative values are the event.

A rare event's probability is written as a product of larger conditional ones. Each level keeps the points with the
lowest values, and grows Markov chains from them that stay below that level's bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....core.numeric import Array

# The chains' step adapts towards an acceptance rate, much as in Papaioannou, Betz, Zwirglmaier and Straub (2015). The
# values are empirical; benchmarks/reliability.py depends on them through the search for failure regions.
_FIRST_STEP = 0.6
_SHORTEST_STEP = 0.01
_ACCEPTANCE_RATE = 0.4
_ADAPTATION_GAIN = 0.5
_NEARLY = 0.99  # lets a share that is a whole number of points fall just short of ``keep``


@dataclass(frozen=True)
class SubsetLevels:
    """A subset simulation ends with the points of its last level, and the share of points that each level kept."""

    points: Array  # shape (size, d)
    values: Array  # of the function, at those points
    fractions: list[float]  # kept at each level, the last being that of the event itself
    ancestors: Array  # the first-level point that each point descends from
    reached: bool  # whether the event is as common on the last level as a level's own share

    @property
    def probability(self) -> float:
        return float(np.prod(self.fractions))


def subset_simulation(
    function: Callable[[Array], Array],
    d: int,
    size: int,
    rng: np.random.Generator,
    *,
    keep: float = 0.1,
    levels: int = 18,
    moves: int = 1,
) -> SubsetLevels:
    """Go through at most ``levels`` levels of ``size`` points, each of which keeps the share ``keep`` of the last one.

    ``function`` maps points, shape (n, d), to values, shape (n,). A chain makes ``moves`` steps for each new point, so
    a level after the first costs at most ``size · moves`` evaluations.
    """
    U = rng.standard_normal((size, d))
    values = function(U)
    ancestors = np.arange(size)
    chains = _Chains(function, moves, rng)
    fractions: list[float] = []
    rank = int(keep * size)
    for _ in range(levels - 1):
        bound = np.partition(values, rank)[rank]
        seeds = np.flatnonzero(values < bound)
        if bound < 0 or (bound == 0 and len(seeds)):  # the event itself is common enough
            break
        if not len(seeds):  # a plateau: go on with everything on it, unless nothing is higher
            seeds = np.flatnonzero(values <= bound)
            bound = np.nextafter(bound, np.inf)
            if len(seeds) == size:
                break
        fractions.append(len(seeds) / size)
        seeds = rng.permutation(seeds)
        U, values = chains.grow(U[seeds], values[seeds], bound, size)
        ancestors = np.resize(ancestors[seeds], size)

    failing = np.mean(values < 0)
    fractions.append(float(failing))
    return SubsetLevels(U, values, fractions, ancestors, reached=bool(failing >= _NEARLY * keep))


class _Chains:
    """These Markov chains sample the standard normal law, given that a function is below a bound.

    The length of their step is carried from one level to the next.
    """

    def __init__(self, function: Callable[[Array], Array], moves: int, rng: np.random.Generator) -> None:
        self.function = function
        self.moves = moves
        self.rng = rng
        self.step = _FIRST_STEP

    def grow(self, seeds: Array, seed_values: Array, bound: float, size: int) -> tuple[Array, Array]:
        """Return ``size`` points and their values: the seeds, then each chain's next point in that order, and so on."""
        points = [seeds]
        values = [seed_values]
        for filled in range(len(seeds), size, len(seeds)):
            wanted = size - filled  # the last round may need only some of the chains
            points.append(points[-1][:wanted].copy())
            values.append(values[-1][:wanted].copy())
            for _ in range(self.moves):
                self._move(points[-1], values[-1], bound)
        return np.concatenate(points), np.concatenate(values)

    def _move(self, points: Array, values: Array, bound: float) -> None:
        """Move the points in place, by one preconditioned Crank-Nicolson step.

        That proposal leaves the normal law unchanged, so it is accepted exactly if it stays below the bound.
        """
        proposed = np.sqrt(1 - self.step**2) * points + self.step * self.rng.standard_normal(points.shape)
        proposed_values = self.function(proposed)
        accepted = proposed_values < bound
        points[accepted] = proposed[accepted]
        values[accepted] = proposed_values[accepted]

        change = np.exp(_ADAPTATION_GAIN * (accepted.mean() - _ACCEPTANCE_RATE))
        self.step = float(np.clip(self.step * change, _SHORTEST_STEP, 1))
