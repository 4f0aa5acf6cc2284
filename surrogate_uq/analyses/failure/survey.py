"""What the surrogate believes about failure, over a population that covers it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from ..._numeric import Array
from .descent import descend
from .population import Mixture, Population, systematic

DOUBT = 3.0  # a sceptic takes the posterior standard deviation to be this many times larger


class Posterior(Protocol):
    def mean(self, U: Array) -> Array: ...

    def mean_std(self, U: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Survey:
    population: Population
    z: Array  # margin over its standard deviation: the probability of failure is Φ(−z)

    @cached_property
    def p(self) -> Array:
        return special.ndtr(-self.z)

    @cached_property
    def estimate(self) -> float:
        """The mass that the surrogate classes as failing."""
        weights = self.population.weights
        failing, safe = weights @ (self.z < 0), weights @ (self.z >= 0)
        return float(failing if failing < 0.5 else 1 - safe)

    @property
    def rarity(self) -> float:
        """The smaller of the failing and safe masses, which is what errors are relative to."""
        weights = self.population.weights
        return float(min(weights @ self.p, weights @ special.ndtr(self.z)))

    def log_misclassified(self, doubt: float = 1.0) -> Array:
        return special.log_ndtr(-np.abs(self.z) / doubt)

    def log_failing(self) -> Array:
        return special.log_ndtr(-self.z)


class Surveyor:
    """Keeps the mixture that served the last survey, so that a region once found is not lost."""

    def __init__(self, posterior: Posterior, d: int, rng: np.random.Generator) -> None:
        self.posterior, self.d, self.rng = posterior, d, rng
        self.mixture: Mixture | None = None

    def quick(self) -> Survey:
        def plausible(U: Array) -> Array:
            mean, std = self.posterior.mean_std(U)
            return mean - 2.5 * std

        parts = [(0.3, Mixture.broad(self.d)), *([(0.3, self.mixture)] if self.mixture else [])]
        for function in (plausible, self.posterior.mean):
            descent = descend(function, self.d, 800, self.rng, keep=0.2, levels=22, moves=2)
            lowest = descent.points[descent.values <= max(np.quantile(descent.values, 0.2), 0)]
            parts.append((0.2, Mixture.around(lowest, self.rng)))
        return self._adapted(Mixture.joined(*parts))

    def thorough(self) -> Survey:
        self.quick()
        self._adapted(self._with_broad())
        return self._survey(self._with_broad().population(8192, self.rng, replicates=16))

    def _with_broad(self) -> Mixture:
        assert self.mixture is not None
        return Mixture.joined((0.25, Mixture.broad(self.d)), (0.75, self.mixture))

    def _survey(self, population: Population) -> Survey:
        mean, std = self.posterior.mean_std(population.U)
        return Survey(population, np.clip(mean / std, -1e6, 1e6))

    def _adapted(self, mixture: Mixture) -> Survey:
        survey = self._survey(mixture.population(16384, self.rng))
        population = survey.population
        failing, uncertain = population.shares(survey.log_failing()), population.shares(survey.log_misclassified() / 2)
        # Flattened, so that one heavy point cannot take a whole cluster.
        shares = np.minimum(0.65 * failing + 0.35 * uncertain, 0.003)
        self.mixture = Mixture.around(population.U[systematic(shares + 1e-300, 3000, self.rng)], self.rng)
        return survey
