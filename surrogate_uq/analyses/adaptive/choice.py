"""Choosing the runs that most narrow the answers.

To first order a figure's error is Σ aᵢ δf(xᵢ) over a sample of the inputs, where a is its influence function. By
Cauchy and Schwarz its variance is at most Σ |aᵢ| times Σ |aᵢ| σ²(xᵢ). So runs go, one at a time, where they most lower
that weighted integral of the surrogate's variance: the integrated mean squared error criterion of Sacks, Welch,
Mitchell and Wynn (1989).

One set of points serves both as the sample and as the candidates. A *fine* run is one of the simulator, and a *coarse*
run is one of a cheaper code.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ...core.numeric import Array, spread
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...surrogates.kriging.classifier import Classifier
from ..posterior.adapter import ModelLike
from ..posterior.curve import posterior_of
from ..posterior.protocol import Mode, Posterior
from .precision import LARGEST_ERROR, Answer

_POINTS = 1024
_MOST_CLASSIFIED = 2000  # of the latest runs, from which the chance of a crash is learnt
_FARTHEST_CLASSIFIED = 5  # normal scores
_LEAST_VARIANCE = 1e-6  # of the largest, so that a point which is already known is not divided by 0
_TINY = 1e-300

# These were chosen by trial; benchmarks/adaptive.py would show a change.
_STRETCH = 1.5  # of half the sample's normal scores, so that it reaches the tails
_FARTHEST = 3.5  # normal scores, beyond which no candidate lies
_QUANTILE_WINDOW = 0.25  # in normal scores of the output, on either side of a quantile
_MINOR_MODE = 0.05  # of a curve's error: a mode with less does not guide the runs


class CoarseOffer(NamedTuple):
    """What a cheaper code can add to a batch."""

    cost: float  # of one run, as a share of a fine one
    most: int  # runs


@dataclass
class _Target:
    """The error of one output, or one mode of a curve, at the n points of the sample."""

    weights: Array  # (n,): how much the answers suffer from a unit of variance at each point
    covariance: Array  # (n, n)
    noise: Array  # (n,): the variance of one run at each point
    inherited: Array | None  # (n, n): the part of the covariance that coarse runs would remove

    def gains(self, coarse: bool) -> Array:
        """Return how much a fine or a coarse run at each point would lower the weighted variance, shape (n,)."""
        covariance = self.inherited if coarse else self.covariance
        if covariance is None:
            return np.zeros(len(self.weights))
        return self.weights @ covariance**2 / self._run_variances(covariance)

    def condition(self, point: int, coarse: bool) -> None:
        """Update the covariance for a run at this point. For a Gaussian process, that does not need the run's value.

        Each kind of run updates only the matrix that scores it: a fine one ``covariance``, and a coarse one
        ``inherited``. So within a batch, neither kind lowers the gain of the other.
        """
        covariance = self.inherited if coarse else self.covariance
        if covariance is not None:
            with_point = covariance[point]
            covariance -= np.outer(with_point, with_point / self._run_variances(covariance)[point])

    def _run_variances(self, covariance: Array) -> Array:
        """Return the variance of what a run at each point would show, noise included."""
        variances = covariance.diagonal()
        return np.maximum(variances, _LEAST_VARIANCE * variances.max()) + self.noise + _TINY


@dataclass
class _Level:
    """The fine or the coarse runs of a batch that is being filled."""

    coarse: bool
    cost: float
    picks: list[int] = field(default_factory=list)  # indices into the sample

    def scores(self, targets: list[_Target], chances: Array) -> Array:
        """Return the expected gain for the cost of one more run at each point; −1 where there is to be none."""
        scores = chances * sum(target.gains(self.coarse) for target in targets) / self.cost
        scores[self.picks] = -1
        scores[_POINTS:] = -1  # those points are in the batch already
        return scores


def best_batch(
    surrogates: Mapping[str, ModelLike],
    answers: Sequence[Answer],
    inputs: Inputs,
    *,
    tried: Array,
    succeeded: Array,
    planned: Array,
    size: int,
    offer: CoarseOffer | None,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the fine and the coarse points that best narrow the ``answers``, for the cost of ``size`` fine runs.

    ``tried`` holds the points run so far, and ``succeeded`` whether each gave a value. The batch already has the points
    ``planned``. All of these have a column for every input, the constants included.
    """
    X, masses = _weighted_sample(inputs.varying, rng)
    X = np.vstack([X, planned[:, inputs.random]])
    masses = np.pad(masses, (0, len(planned)))
    chances = _chances_of_success(inputs, tried, succeeded, X)
    targets: list[_Target] = []
    for output, surrogate in surrogates.items():
        own_answers = [answer for answer in answers if answer.output == output]
        targets += _targets(posterior_of(surrogate, inputs), own_answers, X, masses * chances)
    for point in range(_POINTS, len(X)):
        for target in targets:
            target.condition(point, coarse=False)
    fine, coarse = _greedy_picks(targets, chances, size, offer or CoarseOffer(cost=1.0, most=0))
    return inputs.with_constants(X[fine]), inputs.with_constants(X[coarse])


def _greedy_picks(targets: list[_Target], chances: Array, size: int, offer: CoarseOffer) -> tuple[list[int], list[int]]:
    """Return the indices of the fine and of the coarse runs, each in turn the one that gains most for its cost."""
    fine = _Level(coarse=False, cost=1.0)
    coarse = _Level(coarse=True, cost=offer.cost)
    while True:
        left = size - len(fine.picks) - coarse.cost * len(coarse.picks)
        affordable = []
        if left >= 1 - 1e-9:  # the coarse costs may add up to a whole run only within rounding
            affordable.append(fine)
        if left >= coarse.cost and len(coarse.picks) < offer.most:
            affordable.append(coarse)
        if not affordable:
            break
        scored = [(level, level.scores(targets, chances)) for level in affordable]
        level, scores = max(scored, key=lambda pair: pair[1].max())
        if level is coarse and scores.max() == 0:  # the surrogates make no use of the cheaper code
            break
        point = int(scores.argmax())
        level.picks.append(point)
        for target in targets:
            target.condition(point, level.coarse)
    return fine.picks, coarse.picks


def _weighted_sample(inputs: Inputs, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return points of the random inputs, and their importance weights, which add up to 1.

    Half the points follow the laws π, and half a wider law q. The weight for that even mixture is π / (π + q).
    """
    Z = normal_stream(len(inputs), rng)(_POINTS)
    Z[_POINTS // 2 :] *= _STRETCH
    log_q_over_pi = np.sum(stats.norm.logpdf(Z, scale=_STRETCH) - stats.norm.logpdf(Z), axis=1)
    masses = special.expit(-log_q_over_pi)
    return inputs.at_normal(np.clip(Z, -_FARTHEST, _FARTHEST)), masses / masses.sum()


def _chances_of_success(inputs: Inputs, tried: Array, succeeded: Array, X: Array) -> Array:
    """Return a cautious probability that a run at each point of ``X`` gives a value, by a classifier of the runs."""
    tried = tried[-_MOST_CLASSIFIED:]
    succeeded = succeeded[-_MOST_CLASSIFIED:]
    if succeeded.all():
        return np.ones(len(X))

    def normal_scores(points: Array) -> Array:
        return np.clip(inputs.varying.to_normal(points), -_FARTHEST_CLASSIFIED, _FARTHEST_CLASSIFIED)

    classifier = Classifier.best(normal_scores(tried[:, inputs.random]), np.where(succeeded, 1.0, -1.0))
    mean, std = classifier.latent_mean_std(normal_scores(X))
    # It is squared, since the surrogate's variance is greatest exactly where no run has succeeded.
    return special.ndtr(mean / np.maximum(std, 1e-9)) ** 2


def _targets(posterior: Posterior, answers: Sequence[Answer], X: Array, masses: Array) -> Iterator[_Target]:
    """Yield a target for each mode that causes a notable share of one output's error."""
    for mode, share in zip(posterior.modes, posterior.error_shares):
        if mode is posterior:
            yield _target(mode, answers, X, masses, share)
        elif share >= _MINOR_MODE:
            # A curve's quantile is no quantile of one mode: it is reached at either end of it, as its spread is.
            as_spreads = [replace(answer, level=None) for answer in answers]
            yield _target(mode, as_spreads, X, masses, share)


def _target(mode: Mode, answers: Sequence[Answer], X: Array, masses: Array, share: float) -> _Target:
    """Return the mode's error at the points ``X``, in units of its spread.

    Each answer counts by the square of its error, so that the least precise lead, and by the mode's ``share`` of that.
    """
    assert mode.fitted_runs is not None
    mean, std = mode.mean_std(X)
    unit = float(spread(mean))
    mean = mean / unit
    std = std / unit
    noise = (mode.noise_std(X) / unit) ** 2
    covariance = mode.error_correlation(X) * np.outer(std, std)
    # The standard deviation includes the noise, which runs cannot remove. The mean of all the runs keeps 1 / n of it.
    np.fill_diagonal(covariance, np.maximum(std**2 - noise, std**2 / len(mode.fitted_runs)))

    weights = np.zeros(len(X))
    for answer in answers:
        influence = masses * _influence(answer, mean, std, masses)
        weighted_variance = influence @ covariance.diagonal() + _TINY
        weights += share * min(answer.error, LARGEST_ERROR) ** 2 * influence / weighted_variance
    inherited = mode.inherited_covariance(X)
    if inherited is not None:
        inherited *= unit**-2
    return _Target(weights, covariance, noise, inherited)


def _influence(answer: Answer, mean: Array, std: Array, masses: Array) -> Array:
    """Return the size of the answer's influence function at each point, up to a factor.

    ``mean`` and ``std`` are the prediction there and its standard deviation, and ``masses`` are the points' weights.
    """
    if answer.figure == "mean":
        return np.ones(len(mean))
    if answer.level is None:  # a standard deviation, or the indices, which are ratios of variances
        centre = masses @ mean / masses.sum()
        return np.abs(mean - centre) + std
    # A quantile is moved only by the points whose output may lie near it.
    levels = special.ndtr(special.ndtri(answer.level) + _QUANTILE_WINDOW * np.array([-1, 0, 1]))
    low, quantile, high = np.quantile(mean, levels, weights=masses + _TINY, method="inverted_cdf")
    window = np.hypot(std, (high - low) / 2) + 1e-9
    return stats.norm.pdf(mean, quantile, window)
