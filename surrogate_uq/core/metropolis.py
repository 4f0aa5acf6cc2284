"""Random-walk Metropolis-Hastings on many chains at once, with convergence diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .numeric import Array


@dataclass(frozen=True)
class Chains:
    draws: Array  # (steps, chains, parameters), after warm-up
    acceptance: float

    @property
    def pooled(self) -> Array:
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def r_hat(self) -> Array:
        """Gelman and Rubin's ratio on split chains; near 1 once they agree."""
        halves = np.concatenate(np.split(self.draws, 2), axis=1)
        within = halves.var(axis=0, ddof=1).mean(axis=0)
        return np.sqrt(1 - 1 / len(halves) + halves.mean(axis=0).var(axis=0, ddof=1) / (within + 1e-300))

    @property
    def effective_size(self) -> Array:
        """From the spread of the chains' means, which are independent."""
        between = self.draws.mean(axis=0).var(axis=0, ddof=1)
        return np.minimum(self.draws.shape[1] * self.pooled.var(axis=0) / (between + 1e-300), len(self.pooled))


def metropolis(
    log_density: Callable[[Array], Array], start: Array, scales: Array, rng: np.random.Generator, steps: int = 600
) -> Chains:
    """``log_density`` maps (chains, parameters) to (chains,). The proposal adapts during warm-up only."""

    def density(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    count, k = 32, len(start)
    points = start + 2 * scales * rng.standard_normal((count, k))
    points[~np.isfinite(density(points))] = start
    values, root, size = density(points), np.diag(scales), 2.4 / np.sqrt(k)
    for length in (60, 60, 60, 60, 60, steps):
        draws, accepted = np.empty((length, count, k)), 0.0
        for step in range(length):
            proposed = points + size * rng.standard_normal((count, k)) @ root.T
            proposed_values = density(proposed)
            with np.errstate(invalid="ignore"):
                move = np.log(rng.random(count)) < proposed_values - values
            points[move], values[move] = proposed[move], proposed_values[move]
            draws[step], accepted = points, accepted + move.mean() / length
        spread = np.atleast_2d(np.cov(draws[length // 2 :].reshape(-1, k).T))
        root, size = np.linalg.cholesky(spread + 1e-12 * np.diag(scales**2)), size * np.exp(accepted - 0.3)
    return Chains(draws, accepted)
