"""Choosing the runs that most narrow the answers.

To first order a figure's error is Σ aᵢ δf(xᵢ) over a sample of the inputs, where a is its influence function. By
Cauchy and Schwarz its variance is at most Σ |aᵢ| times Σ |aᵢ| σ²(xᵢ). So runs go, one at a time, where they most lower
that weighted integral of the surrogate's variance: the integrated mean squared error criterion.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from ...core.numeric import Array, spread
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.kriging.classifier import Classifier
from ...surrogates.multifidelity import MultiFidelity
from ..posterior.number import Model, ModelLike
from .precision import Answer

_POINTS = 1024  # both the sample and the candidates
_WIDENING, _FARTHEST = 1.5, 3.5  # of half the sample's normal scores, so that it reaches the tails; and their limit
_QUANTILE_WINDOW = 0.25  # in normal scores of the output, on either side of a quantile
_MINOR_MODE = 0.05  # of a curve's error


@dataclass
class _Target:
    """One output or mode. ``inherited`` is the part of its ``covariance`` that coarse runs would remove."""

    weights: Array
    covariance: Array
    noise: Array  # the variance of one run at each point
    inherited: Array | None

    def gains(self, coarse: bool) -> Array:
        covariance = self.inherited if coarse else self.covariance
        if covariance is None:
            return np.zeros(len(self.weights))
        return self.weights @ covariance**2 / self._variances(covariance)

    def learn(self, point: int, coarse: bool) -> None:
        """A process's covariance after a run does not depend on the run's value."""
        if not coarse:
            self.covariance -= self._removed(self.covariance, point)
        elif self.inherited is not None:
            self.inherited -= self._removed(self.inherited, point)

    def _variances(self, covariance: Array) -> Array:
        own = covariance.diagonal()
        return np.maximum(own, 1e-6 * own.max()) + self.noise + 1e-300

    def _removed(self, covariance: Array, point: int) -> Array:
        return np.outer(covariance[point], covariance[point] / self._variances(covariance)[point])


def best_batch(
    surrogates: Mapping[str, ModelLike],
    answers: Sequence[Answer],
    inputs: Inputs,
    runs: tuple[Array, Array],
    planned: Array,
    size: int,
    coarse: tuple[float, int] | None,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Fine and coarse points that cost ``size`` runs. ``runs`` are the points so far, and whether each succeeded.

    The batch already has the points ``planned``. ``coarse`` holds a coarse run's cost, and how many more may be made.
    """
    X, masses = _weighted_sample(inputs.varying, rng)
    X = np.vstack([X, planned[:, inputs.random]])
    masses = np.pad(masses, (0, len(planned)))
    chances = _chances_of_success(inputs, runs, X)
    targets = [
        target
        for output, surrogate in surrogates.items()
        for target in _targets(surrogate, [a for a in answers if a.output == output], inputs, X, masses * chances)
    ]
    cost, room = coarse or (1.0, 0)
    picks: dict[bool, list[int]] = {False: [], True: []}

    def gains(coarse: bool) -> Array:
        return chances * sum(target.gains(coarse) for target in targets)

    def pick(scores: Array, coarse: bool) -> None:
        picks[coarse].append(point := int(scores.argmax()))
        for target in targets:
            target.learn(point, coarse)

    for point in range(len(X) - len(planned), len(X)):
        for target in targets:
            target.learn(point, False)
    while True:
        left = size - len(picks[False]) - cost * len(picks[True])
        prices = {False: 1.0} if left >= 1 - 1e-9 else {}  # by whether the run is a coarse one
        if left >= cost and len(picks[True]) < room:
            prices[True] = cost
        if not prices:
            break
        scores = {level: gains(level) / price for level, price in prices.items()}
        for level, score in scores.items():
            score[picks[level]] = -1
            score[_POINTS:] = -1
        level = max(scores, key=lambda level: scores[level].max())
        if level and not scores[level].max():
            break
        pick(scores[level], level)
    return inputs.with_constants(X[picks[False]]), inputs.with_constants(X[picks[True]])


def _weighted_sample(inputs: Inputs, rng: np.random.Generator) -> tuple[Array, Array]:
    Z = normal_stream(len(inputs), rng)(_POINTS)
    Z[_POINTS // 2 :] *= _WIDENING
    ratios = np.sum(stats.norm.logpdf(Z, scale=_WIDENING) - stats.norm.logpdf(Z), axis=1)
    masses = special.expit(-ratios)  # π / (π + q), for the even mixture of the two
    return inputs.at_normal(np.clip(Z, -_FARTHEST, _FARTHEST)), masses / masses.sum()


def _chances_of_success(inputs: Inputs, runs: tuple[Array, Array], X: Array) -> Array:
    points, succeeded = runs[0][-2000:], runs[1][-2000:]
    if succeeded.all():
        return np.ones(len(X))
    sites, new = (np.clip(inputs.varying.to_normal(A), -5, 5) for A in (points[:, inputs.random], X))
    mean, std = Classifier.best(sites, np.where(succeeded, 1.0, -1.0)).latent_mean_std(new)
    # Squared, since the variance is greatest exactly where no run has succeeded.
    return special.ndtr(mean / np.maximum(std, 1e-9)) ** 2


def _targets(
    surrogate: ModelLike, answers: Sequence[Answer], inputs: Inputs, X: Array, masses: Array
) -> Iterator[_Target]:
    """Each counts by the square of its figures' errors, so that the least precise lead."""
    if not isinstance(surrogate, FieldSurrogate):
        yield _target(Model(surrogate, inputs), answers, X, masses, 1.0)
        return
    for mode, share in zip(surrogate.estimators_, surrogate.error_shares_):
        if share >= _MINOR_MODE:
            # A curve's quantiles are reached at either end of a mode.
            pooled = [replace(a, level=None) for a in answers]
            yield _target(Model(mode, inputs), pooled, X, masses, share)


def _target(model: Model, answers: Sequence[Answer], X: Array, masses: Array, share: float) -> _Target:
    assert model.surrogate is not None
    (mean, std), features = model.mean_std(X), model.features(X)
    unit = float(spread(mean))
    std, noise = std / unit, (model.noise_std(X) / unit) ** 2
    covariance = model.surrogate.correlation(features) * np.outer(std, std)
    np.fill_diagonal(covariance, np.maximum(std**2 - noise, std**2 / len(model.surrogate.runs)))
    weights = np.zeros(len(X))
    for answer in answers:
        influence = masses * _influence(answer, mean / unit, std, masses)
        weights += share * min(answer.error, 1e3) ** 2 * influence / (influence @ covariance.diagonal() + 1e-300)
    inherited = model.model.inherited_covariance(features) if isinstance(model.model, MultiFidelity) else None
    if inherited is not None:
        inherited *= unit**-2
    return _Target(weights, covariance, noise, inherited)


def _influence(answer: Answer, mean: Array, std: Array, masses: Array) -> Array:
    """Up to a factor. The indices are ratios of variances, so theirs is the deviation's."""
    if answer.figure == "mean":
        return np.ones(len(mean))
    if answer.level is None:
        return np.abs(mean - masses @ mean / masses.sum()) + std
    levels = special.ndtr(special.ndtri(answer.level) + _QUANTILE_WINDOW * np.array([-1, 0, 1]))
    low, value, high = np.quantile(mean, levels, weights=masses + 1e-300, method="inverted_cdf")
    window = np.hypot(std, (high - low) / 2) + 1e-9
    return stats.norm.pdf(mean, value, window)
