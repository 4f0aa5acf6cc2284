"""A Gaussian mixture: fitting it to weighted points, and the copula that it implies. Posteriors take this form.

A value's *normal score* is Φ⁻¹ of its cumulative probability. Sets of points have shape (n, d).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core.numeric import Array
from ..laws.law import Law
from .copula import Copula

_BLOCK = 200_000  # pairs of a point and a component that are held at once
_TINY = 1e-300
_NEGLIGIBLE_WEIGHT = 1e-18  # of a component, given the coordinates before
_MOST_NEWTON_STEPS = 60
_SCORE_TOLERANCE = 1e-9
# A margin's table has nodes across each component, out to this many standard deviations. Many components overlap, so
# each then needs fewer nodes.
_TABLE_REACH = 8.5
_TABLE_NODES = 400  # divided by the root of the number of components

# Guards for the fit.
_NEGLIGIBLE_MASS = 1e-6  # of the mean one: a lighter point is left out
_ABSOLUTE_JITTER = 1e-9  # these two are added to each component's variances, so that it can always be inverted
_RELATIVE_JITTER = 1e-7
_LEAST_LOG_SHARE = -60  # of a point in a component, relative to its largest share


class Margin(NamedTuple):
    """Some rising values of one coordinate, and their normal scores."""

    values: Array
    scores: Array


@dataclass(frozen=True)
class GaussianMixture:
    """A mixture of multivariate normal laws, which also serves as the Rosenblatt transform of its own copula."""

    weights: Array  # (components,), summing to 1
    means: Array  # (components, d)
    covariances: Array  # (components, d, d)

    @classmethod
    def fitted(
        cls, points: Array, masses: Array, count: int, rng: np.random.Generator, steps: int = 25
    ) -> "GaussianMixture":
        """Fit up to ``count`` components by expectation-maximisation, to points whose ``masses`` add up to 1."""
        kept = masses > _NEGLIGIBLE_MASS * masses.mean()
        points = points[kept]
        masses = masses[kept] / masses[kept].sum()

        # The fit is made on whitened points, which have mean 0 and the identity as their covariance.
        centre = masses @ points
        centred = points - centre
        covariance = centred.T * masses @ centred + 1e-18 * np.eye(points.shape[1])
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, centred.T).T

        labels = _first_clusters(white, masses, count, rng)
        if count == 1:
            steps = 1  # a single component is exact at once
        weights, means, covariances = _expectation_maximisation(white, masses, np.eye(count)[:, labels], steps)
        return cls(weights / weights.sum(), centre + means @ root.T, root @ covariances @ root.T)

    @cached_property
    def roots(self) -> Array:
        """The Cholesky factors of the covariances."""
        return np.linalg.cholesky(self.covariances)

    def log_parts(self, points: Array) -> Array:
        """Return log(weight · density) of each component, shape (components, n), without the term −d log(2π) / 2."""
        Z = (points - self.means[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        log_heights = np.log(self.weights) - np.linalg.slogdet(self.roots).logabsdet
        return log_heights[:, None] - np.einsum("cnd,cnd->cn", Z, Z) / 2

    def log_density(self, points: Array) -> Array:
        """Return the mixture's log density, shape (n,), without the term −d log(2π) / 2."""
        return np.concatenate([special.logsumexp(self.log_parts(block), axis=0) for block in self._blocks(points)])

    def _blocks(self, points: Array) -> list[Array]:
        return np.array_split(points, len(points) * len(self.weights) // _BLOCK + 1)

    def widened(self, factor: float, share: float) -> "GaussianMixture":
        """Return the mixture in which each component gives ``share`` of its weight to a copy ``factor`` times wider."""
        weights = np.concatenate([(1 - share) * self.weights, share * self.weights])
        covariances = np.concatenate([self.covariances, factor**2 * self.covariances])
        return GaussianMixture(weights, np.tile(self.means, (2, 1)), covariances)

    def drawn(self, picks: Array, Z: Array) -> Array:
        """Return draws from the mixture, given uniform ``picks`` of the component, shape (n,), and normals ``Z``."""
        labels = np.searchsorted(np.cumsum(self.weights)[:-1], picks)
        return self.means[labels] + np.einsum("nij,nj->ni", self.roots[labels], Z)

    def reordered(self, order: Array) -> "GaussianMixture":
        """Return the mixture of the coordinates listed in ``order``, which may leave some out."""
        return GaussianMixture(self.weights, self.means[:, order], self.covariances[:, order][:, :, order])

    @cached_property
    def margins(self) -> list[Margin]:
        """A table of each coordinate's own law."""
        nodes = np.linspace(-_TABLE_REACH, _TABLE_REACH, 1 + _TABLE_NODES // int(np.sqrt(len(self.weights))))
        tables = []
        for k in range(self.means.shape[1]):
            means = self.means[:, k, None]
            stds = np.sqrt(self.covariances[:, k, k, None])
            values = np.unique(means + stds * nodes)
            scores, _ = _LineMixtures(self.weights[:, None], means, stds).score(values)
            # Interpolation both ways needs scores that rise strictly, which rounding can spoil.
            scores = np.maximum.accumulate(scores)
            rising = np.diff(scores, prepend=-np.inf) > 0
            tables.append(Margin(values[rising], scores[rising]))
        return tables

    def from_normal(self, Z: Array) -> Array:
        """Return the normal scores of the mixture's coordinates that the independent standard normals ``Z`` give."""
        return np.vstack([self._block_from_normal(block) for block in self._blocks(Z)])

    def to_normal(self, scores: Array) -> Array:
        """Return the independent standard normals that give these normal scores. It undoes ``from_normal``."""
        return np.vstack([self._block_to_normal(block) for block in self._blocks(scores)])

    def _block_from_normal(self, Z: Array) -> Array:
        """Take each coordinate in turn as the quantile Φ(Z) of its law given those before it."""
        scores = np.empty_like(Z)
        conditioning = _Conditioning(self, len(Z))
        for k, margin in enumerate(self.margins):
            laws = conditioning.laws_of(k)
            if k == 0:  # nothing is given, so its table serves
                x = np.interp(Z[:, k], margin.scores, margin.values)
            else:
                x = laws.trimmed().quantile(Z[:, k])
            scores[:, k] = np.interp(x, margin.values, margin.scores)
            conditioning.fix(k, x, laws)
        return scores

    def _block_to_normal(self, scores: Array) -> Array:
        """Find each coordinate's normal score under its law given those before it."""
        Z = np.empty_like(scores)
        conditioning = _Conditioning(self, len(scores))
        for k, margin in enumerate(self.margins):
            laws = conditioning.laws_of(k)
            x = np.interp(scores[:, k], margin.scores, margin.values)
            if k == 0:  # nothing is given
                Z[:, k] = scores[:, k]
            else:
                Z[:, k] = laws.trimmed().score(x)[0]
            conditioning.fix(k, x, laws)
        return Z


class _LineMixtures(NamedTuple):
    """One mixture of normal laws on the line for each of n points. Each field has shape (components, n or 1)."""

    weights: Array
    means: Array
    stds: Array

    def trimmed(self) -> "_LineMixtures":
        """Keep only the components that count at each point: along a ridge, a few of many. ``stds`` has one column."""
        needed = np.sum(self.weights > _NEGLIGIBLE_WEIGHT, axis=0)
        count = max(int(needed.max(initial=0)), 1)
        heaviest = np.argpartition(-self.weights, count - 1, axis=0)[:count]
        weights = np.take_along_axis(self.weights, heaviest, 0)
        means = np.take_along_axis(self.means, heaviest, 0)
        return _LineMixtures(weights, means, self.stds[heaviest, 0])

    def score(self, x: Array) -> tuple[Array, Array]:
        """Return the normal score of each x under its mixture, and the slope of that score in x."""
        z = (x - self.means) / self.stds
        # Both tails are summed from each component's smaller one, so that neither loses its digits.
        tails = special.ndtr(-np.abs(z))
        below = np.sum(self.weights * np.where(z < 0, tails, 1 - tails), axis=0)
        above = np.sum(self.weights * np.where(z >= 0, tails, 1 - tails), axis=0)
        score = np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), _TINY))
        # The slope is the density over φ(score). The cap keeps it finite.
        slope = np.sum(self.weights / self.stds * np.exp(np.minimum(score**2 - z**2, 600) / 2), axis=0)
        return score, slope

    def quantile(self, score: Array) -> Array:
        """Return the x that has each normal score, by Newton's method, with bisection where that overshoots.

        Every field must have a column for each point, as it does after ``trimmed``.
        """
        of_components = self.means + self.stds * score  # the mixture's quantile lies among these
        low = of_components.min(axis=0)
        high = of_components.max(axis=0)
        x = np.sum(self.weights * of_components, axis=0)
        active = np.arange(len(score))  # the points that have not converged
        for _ in range(_MOST_NEWTON_STEPS):
            mixtures = _LineMixtures(self.weights[:, active], self.means[:, active], self.stds[:, active])
            found, slope = mixtures.score(x[active])
            error = found - score[active]
            unconverged = np.abs(error) > _SCORE_TOLERANCE
            active = active[unconverged]
            if not len(active):
                break
            error = error[unconverged]
            low[active] = np.where(error < 0, x[active], low[active])
            high[active] = np.where(error > 0, x[active], high[active])
            newton = x[active] - error / (slope[unconverged] + _TINY)
            in_bracket = (low[active] < newton) & (newton < high[active])
            x[active] = np.where(in_bracket, newton, (low[active] + high[active]) / 2)
        return x


class _Conditioning:
    """A mixture at each of n points, given the coordinates that have been fixed so far, from the first one on.

    Within a component x = mean + root · w for independent standard normals w, so fixing a coordinate fixes one more w.
    """

    def __init__(self, mixture: GaussianMixture, n: int) -> None:
        components, d = mixture.means.shape
        self.mixture = mixture
        self.log_weights = np.repeat(np.log(mixture.weights)[:, None], n, axis=1)  # (components, n), up to a constant
        self.W = np.zeros((components, d, n))

    def laws_of(self, k: int) -> _LineMixtures:
        """Return the law of coordinate ``k`` at each point, once all those before it are fixed."""
        roots = self.mixture.roots
        means = self.mixture.means[:, [k]] + (roots[:, [k], :k] @ self.W[:, :k])[:, 0]
        return _LineMixtures(special.softmax(self.log_weights, axis=0), means, roots[:, k, [k]])

    def fix(self, k: int, x: Array, laws: _LineMixtures) -> None:
        """Fix coordinate ``k``, which has these ``laws``, at ``x``. By Bayes' rule, that reweighs the components."""
        self.W[:, k] = (x - laws.means) / laws.stds
        self.log_weights = self.log_weights - self.W[:, k] ** 2 / 2 - np.log(laws.stds)


def _first_clusters(points: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the index of each point's nearest centre, among ``count`` that are drawn as in k-means++."""
    labels = np.zeros(len(points), int)
    to_nearest = np.full(len(points), np.inf)  # squared distances
    odds = masses + _TINY
    for k in range(count):
        centre = points[rng.choice(len(points), p=odds / odds.sum())]
        to_centre = np.sum((points - centre) ** 2, axis=1)
        labels[to_centre < to_nearest] = k
        to_nearest = np.minimum(to_nearest, to_centre)
        odds = masses * to_nearest + _TINY
    return labels


def _expectation_maximisation(points: Array, masses: Array, members: Array, steps: int) -> tuple[Array, Array, Array]:
    """Return the components' masses, means and covariances. ``members``, (components, n), marks the first clusters.

    With v = (1, x), a component's moments are the weighted sums of v vᵀ, and its log density is a quadratic form in v.
    Given the products vᵢ vⱼ at every point, each half of a step is therefore one matrix product.
    """
    d = points.shape[1]
    effective_size = 1 / (masses @ masses)  # Kish's
    least_mass = (d + 2) / effective_size  # a lighter component has too few points for a covariance, and is dropped
    v = np.column_stack([np.ones(len(points)), points])
    i, j = np.triu_indices(d + 1)
    products = v[:, i] * v[:, j]
    shares = members * masses  # (components, n): how each point's mass is divided
    for _ in range(steps):
        # Maximisation: each component takes the moments of its shares.
        moments = np.empty((len(shares), d + 1, d + 1))
        moments[:, i, j] = moments[:, j, i] = shares @ products
        totals = moments[:, 0, 0]
        moments = moments[totals >= min(totals.max(), least_mass)]
        totals = moments[:, 0, 0]
        means = moments[:, 0, 1:] / moments[:, 0, :1]
        covariances = moments[:, 1:, 1:] / totals[:, None, None] - means[:, :, None] * means[:, None]
        covariances += (_ABSOLUTE_JITTER + _RELATIVE_JITTER * covariances) * np.eye(d)

        # Expectation: each point's mass is divided in proportion to weight · density. An entry off the diagonal of a
        # form counts twice.
        forms = _quadratic_forms(totals, means, covariances)
        shares = (forms[:, i, j] * np.where(i == j, -0.5, -1)) @ products.T  # their logarithms, so far
        shares -= shares.max(axis=0)
        np.maximum(shares, _LEAST_LOG_SHARE, out=shares)
        np.exp(shares, out=shares)
        shares *= masses / shares.sum(axis=0)
    return totals, means, covariances


def _quadratic_forms(weights: Array, means: Array, covariances: Array) -> Array:
    """Return for each component the matrix F with vᵀ F v = −2 log(weight · density) + a constant, where v = (1, x)."""
    components, d = means.shape
    identities = np.tile(np.eye(d), (components, 1, 1))
    centring = np.concatenate([-means[:, :, None], identities], axis=2)  # centring · v = x − mean
    forms = centring.transpose(0, 2, 1) @ np.linalg.solve(covariances, centring)
    forms[:, 0, 0] += np.linalg.slogdet(covariances).logabsdet - 2 * np.log(weights)
    return forms


class MixtureCopula(Copula):
    """The copula of a Gaussian mixture, which holds the dependence among calibrated inputs."""

    def __init__(self, weights: Any, means: Any, covariances: Any, inputs: Sequence[str]) -> None:
        self.family = "mixture"
        self.measure = "components"  # how the dependence is stated, where other copulas have "kendall" or the like
        self.inputs = list(inputs)
        self.mixture = GaussianMixture(np.array(weights, float), np.array(means, float), np.array(covariances, float))

    def to_dict(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "weights": self.mixture.weights.tolist(),
            "means": self.mixture.means.tolist(),
            "covariances": self.mixture.covariances.tolist(),
            "inputs": self.inputs,
        }

    def __repr__(self) -> str:
        return f"mixture(<{len(self.mixture.weights)} Gaussian component(s)>, inputs={self.inputs})"

    def among(self, members: Sequence[str], kept: Sequence[str]) -> Copula:
        part = self.mixture.reordered(np.array([members.index(name) for name in kept]))
        return MixtureCopula(part.weights, part.means, part.covariances, kept)

    def bind(self, laws: Mapping[str, Law]) -> Any:
        """Return the mixture, which is its own Rosenblatt transform whatever the margins' ``laws`` are."""
        return self.mixture
