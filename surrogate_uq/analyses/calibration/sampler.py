"""Sampling the posterior by tempered sequential Monte Carlo, then by importance sampling around its particles.

Points ``U`` are in coordinates where the prior is standard normal. Unlike one Markov chain, a population of particles
keeps every mode of the posterior (Del Moral, Doucet and Jasra 2006).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import uniform_stream
from ...inputs.copulas.mixture import GaussianMixture
from .likelihood import Likelihood

# All of these are tuning choices, with no derivation. benchmarks/calibration.py shows the effect of a change.

# The steps of the tempering.
_MOST_STEPS = 200
_EFFECTIVE_SHARE = 0.45  # of the particles, which each step must leave
_LEAST_GROWTH = 1e-3  # of the power in one step, as a share of its value
_LEAST_INCREMENT = 1e-14  # of the power, which matters while that is 0
_BISECTIONS = 8  # the most trials of one step's increment
_BISECTION_TOLERANCE = 0.3  # on the increment's logarithm

# The moves after each step. A proposal is a Gaussian mixture, with a wider copy of each component.
_MOST_COMPONENTS = 5
_PARTICLES_PER_COMPONENT = 30  # for each coordinate
_FITTING_STEPS = 6  # of expectation-maximisation
_MOVE_WIDENING = (1.7, 0.25)  # how much wider the copies are, and their share of the mass
_WALK_LENGTHS = (2, 0.7, 0.2)  # of a random walk's step, in a component's standard deviations
_COORDINATES_PER_MOVE = 3  # so many more coordinates get one more move

# The final sample.
_PARTICLES = 1024
_IMPORTANCE_SIZES = (4096, 16384)  # of the two rounds of importance sampling
_IMPORTANCE_WIDENING = (1.8, 0.2)  # as ``_MOVE_WIDENING``
_FALLBACK_COPIES = 8  # of the particles, if importance sampling fails
_FALLBACK_MOVES = 6  # between one copy and the next

# The choice of a mixture's size. Both limits are in mean log density.
_COMPONENT_COUNTS = (1, 2, 4, 8, 14)
_LEAST_PENALTY = 5e-4  # for each component
_LEAST_IMPROVEMENT = 0.003  # for a still larger mixture to be tried


@dataclass(frozen=True)
class Sample:
    """Weighted points of a posterior."""

    U: Array  # (n, coordinates)
    weights: Array  # (n,), adding up to 1
    log_likelihoods: Array  # (n,)

    @classmethod
    def equally_weighted(cls, U: Array, log_likelihoods: Array) -> "Sample":
        return cls(U, np.full(len(U), 1 / len(U)), log_likelihoods)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size."""
        return float(1 / (self.weights @ self.weights))

    def resample_rows(self, n: int, rng: np.random.Generator) -> Array:
        """Return the indices of ``n`` equally weighted draws, by systematic resampling, in a random order."""
        levels = (np.arange(n) + rng.random()) / n
        rows = np.searchsorted(np.cumsum(self.weights)[:-1], levels)
        return rng.permutation(rows)

    def resampled(self, n: int, rng: np.random.Generator) -> "Sample":
        """Return ``n`` equally weighted draws, in a random order."""
        rows = self.resample_rows(n, rng)
        return Sample.equally_weighted(self.U[rows], self.log_likelihoods[rows])


def posterior_sample(likelihood: Likelihood, rng: np.random.Generator) -> Sample:
    """Return a large sample of the posterior.

    Quasi-random importance sampling around the particles gives it, with accurate tails. If that leaves too few
    effective points, further Metropolis-Hastings moves of the particles give it instead.
    """
    particles = tempered_sample(likelihood, _PARTICLES, rng)
    sample = particles
    for size in _IMPORTANCE_SIZES:
        proposal = best_mixture(sample.U, sample.weights, rng).widened(*_IMPORTANCE_WIDENING)
        sample = _importance_sample(likelihood, proposal, size, rng)
        succeeded = sample.effective_size > _PARTICLES / 2
        if not succeeded:
            sample = particles
    if succeeded:
        return sample

    copies = []
    for _ in range(_FALLBACK_COPIES):
        particles = _move(particles, likelihood, 1.0, proposal, _FALLBACK_MOVES, rng)
        copies.append(particles)
    return Sample.equally_weighted(
        np.concatenate([copy.U for copy in copies]), np.concatenate([copy.log_likelihoods for copy in copies])
    )


def tempered_sample(
    likelihood: Likelihood, n: int, rng: np.random.Generator, power: float = 1.0, moves: int = 4
) -> Sample:
    """Return ``n`` equally weighted particles of the posterior in which the noise's variance is divided by ``power``.

    The particles start from the prior. Each step raises the power, resamples them, and makes at least ``moves`` moves.
    Tempering the noise alone, not the emulator's error, leads the particles down to the runs that fit the data. A
    power of the whole likelihood would leave them where the emulator knows least.
    """
    d = likelihood.unknowns.size
    components = int(np.clip(n // (_PARTICLES_PER_COMPONENT * d), 1, _MOST_COMPONENTS))
    moves += d // _COORDINATES_PER_MOVE
    particles = Sample.equally_weighted(rng.standard_normal((n, d)), np.zeros(n))
    reached = 0.0
    for _ in range(_MOST_STEPS):
        weighted, reached = _raise_power(particles, likelihood, reached, power)
        mixture = GaussianMixture.fitted(weighted.U, weighted.weights, components, rng, _FITTING_STEPS)
        proposal = mixture.widened(*_MOVE_WIDENING)
        particles = _move(weighted.resampled(n, rng), likelihood, reached, proposal, moves, rng)
        if reached >= power * (1 - 1e-9):
            break
    return particles


def _raise_power(particles: Sample, likelihood: Likelihood, reached: float, target: float) -> tuple[Sample, float]:
    """Return the particles weighted for the next power, and that power.

    It is about the highest, up to ``target``, that leaves enough effective particles. The whole way is tried first, and
    then the logarithm of the increment is bisected.
    """
    misfit = likelihood.at(particles.U)
    low = np.log(max(_LEAST_GROWTH * reached, _LEAST_INCREMENT))
    high = np.log(target - reached)
    log_increment = high
    for _ in range(_BISECTIONS):
        power = reached + np.exp(log_increment)
        log_likelihoods = misfit.log_likelihood(power)
        weights = special.softmax(log_likelihoods - particles.log_likelihoods)
        weighted = Sample(particles.U, weights, log_likelihoods)
        if weighted.effective_size >= _EFFECTIVE_SHARE * len(weights):
            low = log_increment
        else:
            high = log_increment
        if high - low < _BISECTION_TOLERANCE:
            break
        log_increment = (low + high) / 2
    return weighted, power


def _move(
    particles: Sample,
    likelihood: Likelihood,
    power: float,
    proposal: GaussianMixture,
    moves: int,
    rng: np.random.Generator,
) -> Sample:
    """Return equally weighted particles after some Metropolis-Hastings moves.

    The moves alternate. One proposes an independent draw from ``proposal``, which can jump between modes. The next
    proposes a random walk's step, shaped like one of its components.
    """
    U = particles.U
    log_likelihoods = particles.log_likelihoods
    n, d = U.shape
    for move in range(moves):
        Z = rng.standard_normal((n, d))
        if move % 2 == 0:
            proposed = proposal.drawn(rng.random(len(Z)), Z)
            log_proposal_ratio = proposal.log_density(U) - proposal.log_density(proposed)
        else:
            components = rng.choice(len(proposal.weights), n, p=proposal.weights)
            lengths = rng.choice(_WALK_LENGTHS, (n, 1))
            proposed = U + np.einsum("nij,nj->ni", proposal.roots[components], Z) * lengths / np.sqrt(d)
            log_proposal_ratio = np.zeros(n)  # the walk is symmetric
        at_proposed = likelihood(proposed, power)
        log_prior_ratio = np.sum(U**2 - proposed**2, axis=1) / 2
        log_acceptance = at_proposed - log_likelihoods + log_prior_ratio + log_proposal_ratio
        accepted = np.log(rng.random(n)) < log_acceptance
        U = np.where(accepted[:, None], proposed, U)
        log_likelihoods = np.where(accepted, at_proposed, log_likelihoods)
    return Sample.equally_weighted(U, log_likelihoods)


def _importance_sample(likelihood: Likelihood, proposal: GaussianMixture, n: int, rng: np.random.Generator) -> Sample:
    """Return ``n`` quasi-random draws from ``proposal``, weighted by the posterior's density over its own."""
    U = quasi_random_draws(proposal, n, rng)
    log_likelihoods = likelihood(U)
    log_priors = -np.sum(U**2, axis=1) / 2
    weights = special.softmax(log_likelihoods + log_priors - proposal.log_density(U))
    return Sample(U, weights, log_likelihoods)


def quasi_random_draws(mixture: GaussianMixture, n: int, rng: np.random.Generator) -> Array:
    """Return ``n`` draws, shape (n, d). One coordinate of a low-discrepancy sequence picks the component."""
    d = mixture.means.shape[1]
    cube = uniform_stream(d + 1, rng)(n)
    return mixture.drawn(cube[:, 0], special.ndtri(cube[:, 1:]))


def best_mixture(points: Array, weights: Array, rng: np.random.Generator) -> GaussianMixture:
    """Return a Gaussian mixture of weighted points, with the number of components that Akaike's criterion favours."""
    d = points.shape[1]
    parameters = (d + 1) * (d + 2) / 2  # of one component: a weight, a mean and a covariance
    penalty = max(parameters * (weights @ weights), _LEAST_PENALTY)  # that is, over the effective sample size
    mixtures = []
    scores = []
    for count in _COMPONENT_COUNTS:
        mixture = GaussianMixture.fitted(points, weights, count, rng)
        mixtures.append(mixture)
        scores.append(weights @ mixture.log_density(points) - penalty * len(mixture.weights))
        if len(scores) > 2 and scores[-1] < scores[-2] + _LEAST_IMPROVEMENT:
            break
    return mixtures[scores.index(max(scores))]
