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


@stored_as("glm")
@dataclass(frozen=True)
class LinkedPolynomial:
    family: str
    basis: Basis
    coefficients: Array
    low: float = 0.0  # the two outcomes of a logistic fit
    high: float = 1.0

    def mean(self, X: Array) -> Array:
        score = self.basis.combine(X, self.coefficients)
        return (
            self.low + (self.high - self.low) * special.expit(score)
            if self.family == "logistic"
            else np.exp(np.minimum(score, 300))
        )

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        mean = self.mean(X)
        return mean, np.sqrt(
            (np.abs((mean - self.low) * (self.high - mean)) if self.family == "logistic" else mean) + 1e-3
        )

    def describe(self) -> str:
        return f"{self.family} regression of degree {self.basis.terms.sum(axis=1).max()}"


class _GeneralisedLinear(Surrogate):
    _family: str

    def __init__(self, *, degree: int = 1, alpha: float = 0.01, random_state: Any = 0) -> None:
        self.degree, self.alpha, self.random_state = degree, alpha, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only, tags.target_tags.multi_output = True, False
        return tags

    def _check(self, X: Array, y: Array) -> None:
        require_count("degree", self.degree)
        require(self.alpha > 0, f"alpha must be positive, which keeps separable data solvable; got {self.alpha}.")

    def _regress(self, A: Array, y: Array) -> Any:
        raise NotImplementedError

    def build(self, runs: Runs, rng: np.random.Generator) -> LinkedPolynomial:
        X, y = runs.X, runs.y
        basis = Basis.monomials(InputScale.standardising(X), self.degree)
        fitted = self._regress(basis.matrix(X)[:, 1:], y)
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
        require(
            len(np.unique(y)) <= 2,
            f"logistic regression needs an output of 0 or 1; found {len(np.unique(y))} different values.",
        )

    def build(self, runs: Runs, rng: np.random.Generator) -> LinkedPolynomial:
        low, high = float(runs.y.min()), float(runs.y.max())
        return replace(super().build(replace(runs, y=1.0 * (runs.y == high)), rng), low=low, high=high)

    def _regress(self, A: Array, y: Array) -> Any:
        return linear_model.LogisticRegression(C=1 / self.alpha, solver="newton-cholesky", tol=1e-8).fit(A, y)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """The outcomes, 0 or 1 or both, that hold a new run with probability ``level``."""
        require_fraction("level", level)
        mean, y = self.predict(X), self.trained_.runs.y
        low, high = y.min(), y.max()
        probability = (mean - low) / (high - low or 1)
        return np.where(probability > (1 + level) / 2, high, low), np.where(probability >= (1 - level) / 2, high, low)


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
        """Bounds calibrated on out-of-fold residuals, so that they allow for over-dispersion; never negative."""
        low, high = super().predict_interval(X, level)
        return np.maximum(low, 0), high


def kind_of_output(y: Array) -> str:
    if np.all((y == 0) | (y == 1)):
        return "binary"
    return "count" if np.all((y >= 0) & (y % 1 == 0) & (y < 2**40)) else "real"


def likelihood_scores(validation: Validation, kind: str) -> dict[str, float]:
    """The out-of-fold scores that suit a pass-or-fail output or a count."""
    y, predicted = validation.observed, validation.predicted
    if kind == "real" or not len(y):
        return {}
    if kind == "count":
        log_ratio = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, np.maximum(predicted, 1e-6))
        return {"deviance": float(2 * log_ratio.mean())}
    p = np.clip(predicted, 1e-6, 1 - 1e-6)
    return {
        "log_loss": float(-np.mean(np.log(np.where(y == 1, p, 1 - p)))),
        "brier": float(np.mean((p - y) ** 2)),
        "accuracy": float(np.mean((p > 0.5) == y)),
    }
