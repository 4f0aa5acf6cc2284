"""Generalised linear surrogates, for outputs that are pass-or-fail or counts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn import linear_model
from sklearn.utils import ClassifierTags

from ..core.codec import stored_as
from ..core.errors import require
from ..core.numeric import Array, require_count, require_fraction
from .base import Surrogate
from .common.polynomials import Basis
from .common.runs import Runs
from .common.scales import InputScale
from .common.validation import Validation

_LARGEST_LOG_COUNT = 300  # keeps a Poisson mean far from overflow
_LEAST_VARIANCE = 1e-3  # is added to that of a run, so that an outcome which seems certain still has some
_LARGEST_COUNT = 2**40  # a larger float may be whole only for lack of digits
_LEAST_PREDICTION = 1e-6  # of a probability or a count, in a score, which keeps its logarithm finite


@stored_as("glm")
@dataclass(frozen=True)
class LinkedPolynomial:
    """A polynomial passed through the inverse of a link function: the logit, or the logarithm."""

    family: str  # "logistic" or "poisson"
    basis: Basis
    coefficients: Array
    low: float = 0.0  # the two outcomes of a logistic fit
    high: float = 1.0

    def mean(self, X: Array) -> Array:
        linear_predictor = self.basis.combine(X, self.coefficients)
        if self.family == "logistic":
            return self.low + (self.high - self.low) * special.expit(linear_predictor)
        return np.exp(np.minimum(linear_predictor, _LARGEST_LOG_COUNT))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the mean, and the standard deviation of one run about it under the Bernoulli or the Poisson law."""
        mean = self.mean(X)
        if self.family == "logistic":
            variance = np.abs((mean - self.low) * (self.high - mean))
        else:
            variance = mean
        return mean, np.sqrt(variance + _LEAST_VARIANCE)

    def describe(self) -> str:
        return f"{self.family} regression of degree {self.basis.terms.sum(axis=1).max()}"


class _GeneralisedLinear(Surrogate):
    """What logistic and Poisson regression share. A subclass names its family, and supplies ``_regress``."""

    _family: str

    def __init__(self, *, degree: int = 1, alpha: float = 0.01, random_state: Any = 0) -> None:
        self.degree = degree
        self.alpha = alpha
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.target_tags.multi_output = False
        return tags

    def _check(self, X: Array, y: Array) -> None:
        require_count("degree", self.degree)
        require(self.alpha > 0, f"alpha must be positive, which keeps separable data solvable; got {self.alpha}.")

    def _regress(self, A: Array, y: Array) -> Any:
        """Return a scikit-learn estimator fitted to the terms ``A``, shape (n, terms), which lack the constant."""
        raise NotImplementedError

    def build(self, runs: Runs, rng: np.random.Generator) -> LinkedPolynomial:
        basis = Basis.monomials(InputScale.standardising(runs.X), self.degree)
        fitted = self._regress(basis.matrix(runs.X)[:, 1:], runs.y)
        return LinkedPolynomial(self._family, basis, np.append(fitted.intercept_, fitted.coef_))


class Logistic(_GeneralisedLinear):
    """For an output that is 0 or 1. ``predict`` gives the probability of 1.

    With two other values, it gives their mean under the fitted probabilities.

    Parameters
    ----------
    degree : int
        Include all monomials up to this total degree.
    alpha : float
        The precision of a Gaussian prior on the standardised coefficients.
    random_state : int

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.Logistic().fit(X, 1.0 * (X[:, 0] > 0.5))
    >>> model.predict([[0.5]]).round(1).tolist()
    [0.5]
    """

    _family = "logistic"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags = ClassifierTags(multi_class=False)  # scikit-learn's one way to say "two values only"
        return tags

    def _check(self, X: Array, y: Array) -> None:
        super()._check(X, y)
        count = len(np.unique(y))
        require(count <= 2, f"logistic regression needs an output of 0 or 1; found {count} different values.")

    def build(self, runs: Runs, rng: np.random.Generator) -> LinkedPolynomial:
        """Return the fit of the probability of the higher outcome, rescaled to the two outcomes."""
        low = float(runs.y.min())
        high = float(runs.y.max())
        is_high = (runs.y == high).astype(float)
        fit = super().build(replace(runs, y=is_high), rng)
        return replace(fit, low=low, high=high)

    def _regress(self, A: Array, y: Array) -> Any:
        return linear_model.LogisticRegression(C=1 / self.alpha, solver="newton-cholesky", tol=1e-8).fit(A, y)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lowest and the highest of the outcomes that hold a new run with probability ``level``.

        An outcome is left out where its probability is below (1 − level) / 2.
        """
        require_fraction("level", level)
        mean = self.predict(X)
        low = self.trained_.runs.y.min()
        high = self.trained_.runs.y.max()
        probability_of_high = (mean - low) / (high - low or 1)
        lower = np.where(probability_of_high > (1 + level) / 2, high, low)
        upper = np.where(probability_of_high >= (1 - level) / 2, high, low)
        return lower, upper


class Poisson(_GeneralisedLinear):
    """For counts. ``predict`` gives the expected count.

    Parameters
    ----------
    degree : int
        Include all monomials up to this total degree.
    alpha : float
        The precision of a Gaussian prior on the standardised coefficients.
    random_state : int

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.Poisson().fit(X, np.round(100 * np.exp(X[:, 0])))
    >>> model.predict([[0.5]]).round(0).tolist()
    [165.0]
    """

    _family = "poisson"

    def _check(self, X: Array, y: Array) -> None:
        super()._check(X, y)
        require(y.min() >= 0, f"Poisson regression needs counts; found {y.min():g}.")

    def _regress(self, A: Array, y: Array) -> Any:
        return linear_model.PoissonRegressor(alpha=self.alpha / len(y), solver="newton-cholesky", tol=1e-8).fit(A, y)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Return bounds that are never negative. Being calibrated on held-out runs, they allow for over-dispersion."""
        low, high = super().predict_interval(X, level)
        return np.maximum(low, 0), high


def kind_of_output(y: Array) -> str:
    """Return "binary" for values that are all 0 or 1, "count" for whole numbers from 0 up, and otherwise "real"."""
    if np.all((y == 0) | (y == 1)):
        return "binary"
    if np.all((y >= 0) & (y % 1 == 0) & (y < _LARGEST_COUNT)):
        return "count"
    return "real"


def likelihood_scores(validation: Validation, kind: str) -> dict[str, float]:
    """Return the out-of-fold scores, by name, that suit this ``kind_of_output``. A real output has none."""
    y = validation.observed
    if kind == "real" or not len(y):
        return {}
    if kind == "count":
        expected = np.maximum(validation.predicted, _LEAST_PREDICTION)
        log_ratio = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, expected)
        return {"deviance": float(2 * log_ratio.mean())}
    p = np.clip(validation.predicted, _LEAST_PREDICTION, 1 - _LEAST_PREDICTION)
    probability_of_outcome = np.where(y == 1, p, 1 - p)
    return {
        "log_loss": float(-np.mean(np.log(probability_of_outcome))),
        "brier": float(np.mean((p - y) ** 2)),
        "accuracy": float(np.mean((p > 0.5) == y)),
    }
