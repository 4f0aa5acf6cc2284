"""What the surrogate believes about failure, over a population of points that covers the failure regions.

The *margin* is negative where the simulator fails. A *population* is a weighted sample of standard normal space, and a
set's *mass* is its probability. The *sceptical* view takes the surrogate to be less sure than it claims.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from ....core.numeric import Array
from ..classical.subset_levels import subset_simulation
from .population import Mixture, Population, stratified_resample

_LARGEST_SCORE = 1e6  # keeps the square of a standard score finite

# These constants are empirical. benchmarks/reliability.py shows what a change does.
STD_INFLATION = 3.0  # the sceptical view takes the posterior standard deviation to be this many times larger
NOISE_INFLATION = 1.25  # and the noise, which some 30 runs tell to within this
# Subset simulation on the surrogate:
_PLAUSIBLE_STDS = 2.5  # a point this close to failing is searched as if it failed
_SEARCH_POINTS = 800  # on each level
_SEARCH_KEEP = 0.2
_SEARCH_LEVELS = 22  # which reach a probability of about 1e-15
# Shares of a population that is to find the regions:
_SEARCH_SHARE = 0.2  # for each of the two searches
_EARLIER_SHARE = 0.3  # for the mixture that served last
_BROAD_SHARE = 0.3
# Fitting a mixture to a population:
_FITTED_POINTS = 3000
_FAILING_SHARE = 0.65  # of those points; the others lie in the uncertain band
_HEAVIEST = 0.003  # the share of them that one member of the population may take
_BROAD_SHARE_AFTER_FITTING = 0.25
_LEAST_COMPONENT_SHARE = 0.02  # of a series system's population
# Sizes of populations:
_QUICK_SIZE = 16384
_COMPONENT_SIZE = 4096
_REPLICATE_SIZE = 8192
_REPLICATES = 16


class Margin(Protocol):
    """This is what a sampler needs of a margin's posterior. ``U`` has shape (n, d), and the results shape (n,)."""

    @property
    def noisy(self) -> bool: ...

    def mean(self, U: Array) -> Array: ...

    def mean_std(self, U: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Classification:
    """A classification is the surrogate's verdict on each point of a population. Its arrays have shape (n,)."""

    population: Population
    z: Array  # margin over its standard deviation: the probability of failure is Φ(−z)
    mean: Array  # of the margin
    noisy: bool = False  # Φ(−z) is then the chance that a run there fails, which more runs would not settle

    @cached_property
    def p(self) -> Array:
        """This is the probability that each point fails."""
        return special.ndtr(-self.z)

    @cached_property
    def sceptical_p(self) -> Array:
        """This is the probability that each point fails, in the sceptical view."""
        inflation = NOISE_INFLATION if self.noisy else STD_INFLATION
        return special.ndtr(-self.z / inflation)

    @cached_property
    def failing(self) -> Array:
        """This is the surrogate's stand-in for the indicator of failure: 0 or 1, or with noise the chance."""
        if self.noisy:
            return self.p
        return (self.z < 0).astype(float)

    @cached_property
    def estimate(self) -> float:
        """The surrogate's failure probability is summed over the rarer side, whose sum has the smaller error."""
        weights = self.population.weights
        failing_mass = weights @ self.failing
        if failing_mass < 0.5:
            return float(failing_mass)
        return float(1 - weights @ (1 - self.failing))

    @cached_property
    def rarer_mass(self) -> float:
        """This is the smaller of the expected failing and safe masses, which is what errors are relative to."""
        weights = self.population.weights
        return float(min(weights @ self.p, weights @ special.ndtr(self.z)))

    def log_misclassified(self, inflation: float = 1.0) -> Array:
        """Return the log probability that each point is on the other side, with the deviation times ``inflation``."""
        return special.log_ndtr(-np.abs(self.z) / inflation)

    def log_failing(self) -> Array:
        """Return the logarithm of ``p``, without underflow."""
        return special.log_ndtr(-self.z)


class AdaptiveSampler:
    """A sampler finds a surrogate's failure regions, and classifies populations that cover them.

    It keeps a Gaussian ``mixture`` fitted to the last population, so that a region once found is not lost.
    """

    def __init__(self, posterior: Margin, d: int, rng: np.random.Generator, size: int = _QUICK_SIZE) -> None:
        self.posterior = posterior
        self.d = d
        self.rng = rng
        self.size = size
        self.mixture: Mixture | None = None

    def quick(self) -> Classification:
        """Search for the failure regions, and return a classification that is good enough for choosing runs."""
        parts = [(_BROAD_SHARE, Mixture.broad(self.d))]
        if self.mixture:
            parts.append((_EARLIER_SHARE, self.mixture))
        for margin in (self._pessimistic_margin, self.posterior.mean):
            levels = subset_simulation(
                margin, self.d, _SEARCH_POINTS, self.rng, keep=_SEARCH_KEEP, levels=_SEARCH_LEVELS, moves=2
            )
            # The failing points are taken or, if there are few, those nearest to failing.
            bound = max(np.quantile(levels.values, _SEARCH_KEEP), 0)
            parts.append((_SEARCH_SHARE, Mixture.around(levels.points[levels.values <= bound], self.rng)))

        classified = self._classify(Mixture.joined(*parts), self.size)
        self._refit_mixture(classified)
        return classified

    def thorough(self) -> Classification:
        """Return the classification of a large population, in replicates, from which the estimate is made."""
        self.quick()
        self._refit_mixture(self._classify(self._widened_mixture(), self.size))
        return self._classify(self._widened_mixture(), _REPLICATE_SIZE, _REPLICATES)

    def _pessimistic_margin(self, U: Array) -> Array:
        """Return a lower confidence bound on the margin."""
        mean, std = self.posterior.mean_std(U)
        return mean - _PLAUSIBLE_STDS * std

    def _widened_mixture(self) -> Mixture:
        """Return the fitted mixture with a broad one mixed in, so that no part of the space has a huge weight."""
        assert self.mixture is not None
        broad = Mixture.broad(self.d)
        return Mixture.joined((_BROAD_SHARE_AFTER_FITTING, broad), (1 - _BROAD_SHARE_AFTER_FITTING, self.mixture))

    def _classify(self, mixture: Mixture, size: int, replicates: int = 1) -> Classification:
        """Draw a population from the mixture, and return the surrogate's verdict on it."""
        population = mixture.population(size, self.rng, replicates)
        mean, std = self.posterior.mean_std(population.U)
        z = np.clip(mean / std, -_LARGEST_SCORE, _LARGEST_SCORE)
        return Classification(population, z, mean, self.posterior.noisy)

    def _refit_mixture(self, classified: Classification) -> None:
        """Fit ``mixture`` to the failing points, and to the uncertain band about the limit state."""
        population = classified.population
        failing = population.shares(classified.log_failing())
        uncertain = population.shares(classified.log_misclassified() / 2)
        shares = _FAILING_SHARE * failing + (1 - _FAILING_SHARE) * uncertain
        shares = np.minimum(shares, _HEAVIEST)  # so that one heavy point cannot take a whole cluster
        rows = stratified_resample(shares + 1e-300, _FITTED_POINTS, self.rng)
        self.mixture = Mixture.around(population.U[rows], self.rng)


class SeriesSampler(AdaptiveSampler):
    """This sampler serves a system that fails if any component does.

    Each component's regions are searched for on their own, so that none is lost among the others.
    """

    def __init__(self, posterior: Margin, parts: Sequence[Margin], d: int, rng: np.random.Generator) -> None:
        super().__init__(posterior, d, rng)
        self.parts = [AdaptiveSampler(part, d, rng, _COMPONENT_SIZE) for part in parts]

    def quick(self) -> Classification:
        """Join the components' mixtures, each in proportion to the square root of its mass, and classify from that."""
        sizes = np.sqrt([part.quick().rarer_mass + 1e-300 for part in self.parts])
        shares = sizes / sizes.sum() + _LEAST_COMPONENT_SHARE
        mixtures = [(share, part.mixture) for share, part in zip(shares, self.parts) if part.mixture]
        self.mixture = Mixture.joined(*mixtures)
        return self._classify(self._widened_mixture(), self.size)

    def thorough(self) -> Classification:
        """Return the classification of a large population, in replicates, from which the estimate is made."""
        self.quick()
        return self._classify(self._widened_mixture(), _REPLICATE_SIZE, _REPLICATES)
