"""The fit of a costly code that builds on a surrogate of a coarser one. ``multifidelity.py`` makes it.

The *link* is a fit of the fine output whose inputs are the code's own, and then the coarse surrogate's prediction. The
error that it *inherits* is the change in its prediction that the coarse surrogate's own error would make.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.codec import stored_as
from ..core.numeric import Array
from .common.fits import Blend, Fit, Plausible, Wrapper, as_correlation, error_correlation, plausible


class _Prediction(NamedTuple):
    """The link's prediction at m points."""

    points: Array  # (m, d + 1): the link's inputs
    mean: Array  # (m,)
    std: Array  # (m,): the link's own standard deviation
    inherited: Array  # (m,): the signed change in the mean when the coarse value rises by its standard deviation


@stored_as("linked")
@dataclass(frozen=True)
class Linked:
    """A surrogate of the coarse code, and the link from its prediction to the fine output."""

    coarse: Fit
    coarse_factor: float  # calibrates the coarse surrogate's standard deviation
    link: Fit
    words: str  # how a description joins the two

    def mean(self, X: Array) -> Array:
        return self.link.mean(np.column_stack([X, self.coarse.mean(X)]))

    def _prediction(self, X: Array, coarse: Array, coarse_std: Array) -> _Prediction:
        """Return the link's prediction, given the coarse value at each point and its standard deviation."""
        points = np.column_stack([X, coarse])
        mean, std = self.link.mean_std(points)
        raised = np.column_stack([X, coarse + self.coarse_factor * coarse_std])
        return _Prediction(points, mean, std, self.link.mean(raised) - mean)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        prediction = self._prediction(X, *self.coarse.mean_std(X))
        return prediction.mean, np.hypot(prediction.std, prediction.inherited)

    def correlation(self, X: Array) -> Array:
        """Return the correlations of the errors at m points, shape (m, m). The two fits err independently."""
        points, _, std, inherited = self._prediction(X, *self.coarse.mean_std(X))
        of_link = error_correlation(self.link, points)
        of_coarse = error_correlation(self.coarse, X)
        return as_correlation(of_link * np.outer(std, std) + of_coarse * np.outer(inherited, inherited))

    def inherited_covariance(self, X: Array) -> Array:
        """Return the covariance, shape (m, m), of the part of the error that more coarse runs would remove."""
        inherited = self._prediction(X, *self.coarse.mean_std(X)).inherited
        return error_correlation(self.coarse, X) * np.outer(inherited, inherited)

    @property
    def inner(self) -> Sequence[Fit]:
        return self.coarse, self.link

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """Return a function that gives the mean and standard deviation under ``count`` draws of a coarse jump's place.

        At each point those draws lie near one of two values, one on each side of the jump. So the link is evaluated
        only at the lowest and the highest draw, and every draw takes the answer of the nearer one.
        """
        coarse_draws = plausible(self.coarse, count, rng)

        def at(X: Array) -> tuple[Array, Array]:
            values, stds = coarse_draws(X)  # each (m, count)
            rows = np.arange(len(X))
            lowest = (rows, values.argmin(axis=1))
            highest = (rows, values.argmax(axis=1))
            low = self._prediction(X, values[lowest], stds[lowest])
            high = self._prediction(X, values[highest], stds[highest])
            low_std = np.hypot(low.std, low.inherited)
            high_std = np.hypot(high.std, high.inherited)
            nearer_high = values - values[lowest][:, None] > values[highest][:, None] - values
            mean = np.where(nearer_high, high.mean[:, None], low.mean[:, None])
            std = np.where(nearer_high, high_std[:, None], low_std[:, None])
            return mean, std

        return at

    def describe(self) -> str:
        return f"a surrogate of the coarse runs, {self.words} {self.link.describe()}"


def inherited_covariance(fit: Fit, X: Array) -> Array | None:
    """Return the weighted sum of the inherited covariances of the linked fits inside ``fit``; None if it has none."""
    if isinstance(fit, Linked):
        return fit.inherited_covariance(X)
    if not isinstance(fit, Wrapper):
        return None
    weights = np.ones(len(fit.inner))
    if isinstance(fit, Blend):
        weights = fit.weights
    parts = []
    for weight, inner in zip(weights, fit.inner):
        covariance = inherited_covariance(inner, X)
        if covariance is not None:
            parts.append(weight * covariance)
    if not parts:
        return None
    return np.sum(parts, axis=0)
