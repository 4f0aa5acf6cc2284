"""Tempered sequential Monte Carlo from a standard normal prior. Unlike one chain, it keeps every mode."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import uniform_stream
from ...inputs.copulas.mixture import GaussianMixture
from .likelihood import Likelihood, Misfit

_KEPT = 0.45  # the effective share of the particles at each step
_WEIGHED = 8192


@dataclass(frozen=True)
class Sample:
    U: Array
    masses: Array
    logs: Array  # of the likelihood

    @property
    def effective_size(self) -> float:
        return float(1 / (self.masses @ self.masses))

    def rows(self, n: int, rng: np.random.Generator) -> Array:
        """``n`` equally weighted draws, in a random order."""
        return rng.permutation(np.searchsorted(np.cumsum(self.masses)[:-1], (np.arange(n) + rng.random()) / n))


def tempered(
    likelihood: Likelihood, d: int, n: int, rng: np.random.Generator, power: float = 1.0, moves: int = 4
) -> Sample:
    """Particles of the posterior with the noise's variance divided by ``power``.

    Tempering the noise alone, not the emulator's error, leads the particles down to the runs that fit the data. A
    power of the whole likelihood would leave them where the emulator knows least.
    """
    U, logs, reached = rng.standard_normal((n, d)), np.zeros(n), 0.0
    for _ in range(200):
        weighed, logs, reached = _next_step(likelihood.at(U), U, logs, reached, power)
        guide = GaussianMixture.fitted(U, weighed.masses, int(np.clip(n // (30 * d), 1, 5)), rng, 6).widened(1.7, 0.25)
        rows = weighed.rows(n, rng)
        U, logs = _moved(U[rows], logs[rows], likelihood, reached, guide, moves + d // 3, rng)
        if reached >= power * (1 - 1e-9):
            break
    return Sample(U, np.full(n, 1 / n), logs)


def _next_step(misfit: Misfit, U: Array, logs: Array, reached: float, power: float) -> tuple[Sample, Array, float]:
    """The next power is the highest that leaves enough effective particles."""
    low, high = np.log(max(1e-3 * reached, 1e-14)), np.log(power - reached)
    for step in range(8):
        middle = (low + high) / 2 if step else high
        found = misfit.log_likelihood(reached + np.exp(middle))
        weighed = Sample(U, special.softmax(found - logs), found)
        low, high = (middle, high) if weighed.effective_size >= _KEPT * len(U) else (low, middle)
        if high - low < 0.3:
            break
    return weighed, found, reached + np.exp(middle)


def _moved(
    U: Array,
    logs: Array,
    likelihood: Likelihood,
    power: float,
    guide: GaussianMixture,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Metropolis-Hastings steps: in turn a draw from ``guide``, and a walk shaped like one of its components."""
    n, d = U.shape
    for move in range(moves):
        Z = rng.standard_normal((n, d))
        if move % 2:
            roots = guide.roots[rng.choice(len(guide.weights), n, p=guide.weights)]
            proposed, odds = U + np.einsum("nij,nj->ni", roots, Z) * rng.choice([2, 0.7, 0.2], (n, 1)) / np.sqrt(d), 0.0
        else:
            proposed = guide.drawn(rng.random(len(Z)), Z)
            odds = guide.log_density(U) - guide.log_density(proposed)  # type: ignore[assignment]
        found = likelihood(proposed, power)
        taken = np.log(rng.random(n)) < found - logs + np.sum(U**2 - proposed**2, axis=1) / 2 + odds
        U, logs = np.where(taken[:, None], proposed, U), np.where(taken, found, logs)
    return U, logs


def quasi_random_draws(mixture: GaussianMixture, n: int, rng: np.random.Generator) -> Array:
    cube = uniform_stream(mixture.means.shape[1] + 1, rng)(n)
    return mixture.drawn(cube[:, 0], special.ndtri(cube[:, 1:]))


def posterior_sample(likelihood: Likelihood, d: int, rng: np.random.Generator) -> Sample:
    """Quasi-random importance sampling around the particles, which fixes the tails too; failing that, more moves."""
    n = 1024
    sample = particles = tempered(likelihood, d, n, rng)
    for size in (_WEIGHED // 2, 2 * _WEIGHED):
        guide = best_mixture(sample.U, sample.masses, rng).widened(1.8, 0.2)
        U = quasi_random_draws(guide, size, rng)
        logs = likelihood(U)
        weighed = Sample(U, special.softmax(logs - np.sum(U**2, axis=1) / 2 - guide.log_density(U)), logs)
        sample = weighed if weighed.effective_size > n / 2 else particles
    if sample is not particles:
        return sample
    states = [(particles.U, particles.logs)]
    for _ in range(8):
        states.append(_moved(*states[-1], likelihood, 1.0, guide, 6, rng))
    U, logs = map(np.concatenate, zip(*states[1:]))
    return Sample(U, np.full(len(U), 1 / len(U)), logs)


def best_mixture(points: Array, masses: Array, rng: np.random.Generator) -> GaussianMixture:
    """Components are added while they pay, by Akaike's criterion."""
    d = points.shape[1]
    cost = max((d + 1) * (d + 2) / 2 * (masses @ masses), 5e-4)
    scored = []
    for count in (1, 2, 4, 8, 14):
        mixture = GaussianMixture.fitted(points, masses, count, rng)
        scored.append((masses @ mixture.log_density(points) - cost * len(mixture.weights), mixture))
        if len(scored) > 2 and scored[-1][0] < scored[-2][0] + 0.003:
            break
    return max(scored, key=lambda pair: pair[0])[1]
