"""Random-walk Metropolis sampling on many chains at once, with convergence diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .numeric import Array

# These sizes are rules of thumb, for the few parameters of a law. ``Chains.r_hat`` shows whether they were enough.
_CHAINS = 32
_WARM_UP_ROUNDS = 5  # the proposal is adapted after each
_WARM_UP_STEPS = 60  # in each round

# For a Gaussian target in k dimensions, the best proposal is the target's own shape times 2.4 / √k. It is accepted at
# a rate of 0.44 for k = 1, falling to 0.23 for large k. Gelman, Roberts and Gilks, "Efficient Metropolis jumping
# rules" (1996).
_BEST_STEP = 2.4
_TARGET_ACCEPTANCE = 0.3

_TINY = 1e-300  # added to a variance that may be 0, before dividing by it
_JITTER = 1e-12  # of the first variances; it keeps the proposal's covariance positive definite


@dataclass(frozen=True)
class Chains:
    """The draws of several chains after their warm-up, and the share of their proposals that were accepted."""

    draws: Array  # (steps, chains, parameters)
    acceptance: float

    @property
    def pooled(self) -> Array:
        """All the draws together, as (steps × chains, parameters)."""
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def r_hat(self) -> Array:
        """Each parameter's split R̂, which is near 1 once the halves of all the chains agree.

        See Gelman et al., *Bayesian Data Analysis*, third edition, section 11.4.
        """
        halves = np.concatenate(np.split(self.draws, 2), axis=1)  # (steps / 2, 2 × chains, parameters)
        within = halves.var(axis=0, ddof=1).mean(axis=0)
        between = halves.mean(axis=0).var(axis=0, ddof=1)
        return np.sqrt(1 - 1 / len(halves) + between / (within + _TINY))

    @property
    def effective_size(self) -> Array:
        """For each parameter, the number of independent draws that would give as precise a mean.

        The chains are independent, so the variance of their means shows how many draws one chain is worth.
        """
        chains = self.draws.shape[1]
        between = self.draws.mean(axis=0).var(axis=0, ddof=1)
        return np.minimum(chains * self.pooled.var(axis=0) / (between + _TINY), len(self.pooled))


def metropolis(
    log_density: Callable[[Array], Array], start: Array, scales: Array, rng: np.random.Generator, steps: int = 600
) -> Chains:
    """Sample a density of k parameters, and return an even number of ``steps`` of each chain.

    ``log_density`` maps (chains, k) to (chains,), and must be finite at ``start``. That and ``scales``, which are
    rough standard deviations, have the shape (k,). The proposal is Gaussian. It adapts only during the warm-up, so the
    draws that are returned come from true Markov chains.
    """

    def safe_log_density(points: Array) -> Array:
        """Return the log density, with −∞ wherever it is not finite."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    # The chains begin more widely spread than the target, so that their agreement means something.
    k = len(start)
    points = start + 2 * scales * rng.standard_normal((_CHAINS, k))
    points[~np.isfinite(safe_log_density(points))] = start
    log_densities = safe_log_density(points)

    root = np.diag(scales)  # a square root of the target's covariance, as far as that is known
    step_size = _BEST_STEP / np.sqrt(k)
    for length in [_WARM_UP_STEPS] * _WARM_UP_ROUNDS + [steps]:
        draws = np.empty((length, _CHAINS, k))
        acceptance = 0.0
        for step in range(length):
            proposed = points + step_size * rng.standard_normal((_CHAINS, k)) @ root.T
            proposed_log_densities = safe_log_density(proposed)
            with np.errstate(invalid="ignore"):
                accepted = np.log(rng.random(_CHAINS)) < proposed_log_densities - log_densities
            points[accepted] = proposed[accepted]
            log_densities[accepted] = proposed_log_densities[accepted]
            draws[step] = points
            acceptance += accepted.mean() / length

        # The next round takes its shape from the second half of this one, and longer steps if too many were accepted.
        covariance = np.atleast_2d(np.cov(draws[length // 2 :].reshape(-1, k).T))
        root = np.linalg.cholesky(covariance + _JITTER * np.diag(scales**2))
        step_size *= np.exp(acceptance - _TARGET_ACCEPTANCE)
    return Chains(draws, acceptance)
