"""Subset simulation in standard normal space, on any function whose negative values are the event."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....core.numeric import Array


@dataclass(frozen=True)
class SubsetLevels:
    points: Array
    values: Array
    fractions: list[float]  # kept at each level, the last being that of the event itself
    ancestors: Array  # the first-level point that each point descends from
    reached: bool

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
    """Each level keeps the lowest values and grows chains from them, with ``moves`` Crank-Nicolson steps per point.

    A level after the first costs at most ``size · moves`` evaluations.
    """
    U = rng.standard_normal((size, d))
    values, ancestors, step = function(U), np.arange(size), 0.6
    fractions: list[float] = []
    for _ in range(levels - 1):
        level = np.partition(values, int(keep * size))[int(keep * size)]
        seeds = np.flatnonzero(values < level)
        if level < 0 or (level == 0 and len(seeds)):
            break
        if not len(seeds):  # a plateau: go on with everything on it, unless nothing is higher
            level, seeds = np.nextafter(level, np.inf), np.flatnonzero(values <= level)
            if len(seeds) == size:
                break
        fractions.append(len(seeds) / size)
        seeds = rng.permutation(seeds)
        chains, roots = [(U[seeds], values[seeds])], ancestors[seeds]
        for filled in range(len(seeds), size, len(seeds)):
            current, current_values = (part[: size - filled].copy() for part in chains[-1])
            for _ in range(moves):
                proposed = np.sqrt(1 - step**2) * current + step * rng.standard_normal(current.shape)
                proposed_values = function(proposed)
                accepted = proposed_values < level
                current[accepted], current_values[accepted] = proposed[accepted], proposed_values[accepted]
                step = float(np.clip(step * np.exp(0.5 * (accepted.mean() - 0.4)), 0.01, 1))
            chains.append((current, current_values))
        U, values = (np.concatenate(part) for part in zip(*chains))
        ancestors = np.resize(roots, size)
    failing = np.mean(values < 0)
    return SubsetLevels(U, values, [*fractions, float(failing)], ancestors, bool(failing >= 0.99 * keep))
