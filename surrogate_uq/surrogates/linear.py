"""Least squares, ridge, lasso and elastic net, with optional polynomial terms."""

import warnings
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from ..core.errors import require, require_choice
from ..core.numeric import Array, require_count, spread
from .base import Surrogate
from .common.fits import Expansion
from .common.polynomials import Basis
from .common.runs import Runs
from .common.scales import InputScale, OutputScale

_WORDS = {None: "least squares", "ridge": "ridge", "lasso": "lasso", "elasticnet": "elastic net"}

# The penalties that cross-validation chooses from, on standardised terms and output.
_RIDGE_ALPHAS = np.geomspace(1e-8, 1e4, 37)
_LASSO_ALPHAS = np.geomspace(1e-5, 1, 30)
_FOLDS = 5
_LEAST_RUNS_TO_PENALISE = 3
_LEVERAGE_RIDGE = 1e-3  # keeps the leverage finite in directions that the runs do not determine


class Linear(Surrogate):
    """Linear regression on standardised terms.

    Parameters
    ----------
    penalty : None, "ridge", "lasso" or "elasticnet"
    degree : int
        Include all monomials up to this total degree.
    alpha : float, optional
        The penalty's strength, as in scikit-learn, on standardised terms and output. By default cross-validated.
    l1_ratio : float
        The lasso's share of an elastic net.
    random_state : int

    Attributes
    ----------
    coef_, intercept_
        In physical units, for degree 1.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.Linear(degree=2).fit(X, X[:, 0] ** 2)
    >>> model.predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    def __init__(
        self,
        penalty: str | None = None,
        *,
        degree: int = 1,
        alpha: float | None = None,
        l1_ratio: float = 0.5,
        random_state: Any = 0,
    ) -> None:
        self.penalty = penalty
        self.degree = degree
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        if self.penalty is not None:
            require_choice("penalty", self.penalty, ["ridge", "lasso", "elasticnet"])
        require_count("degree", self.degree)
        require(self.alpha is None or self.alpha >= 0, f"alpha cannot be negative; got {self.alpha}.")
        require(0 < self.l1_ratio <= 1, f"l1_ratio must be above 0 and at most 1; got {self.l1_ratio}.")

    def _regressor(self, n: int, rng: np.random.Generator) -> Any:
        """Return the unfitted scikit-learn estimator for ``n`` runs. With no ``alpha``, it cross-validates one."""
        if self.penalty is None or self.alpha == 0 or n < _LEAST_RUNS_TO_PENALISE:
            return linear_model.LinearRegression()
        if self.penalty == "ridge":
            if self.alpha is None:
                return linear_model.RidgeCV(_RIDGE_ALPHAS)
            return linear_model.Ridge(self.alpha)

        l1_ratio = self.l1_ratio
        if self.penalty == "lasso":
            l1_ratio = 1.0
        if self.alpha is not None:
            return linear_model.ElasticNet(self.alpha, l1_ratio=l1_ratio, max_iter=20_000, tol=1e-7)
        folds = KFold(min(_FOLDS, n), shuffle=True, random_state=int(rng.integers(2**31)))
        return linear_model.ElasticNetCV(l1_ratio=l1_ratio, alphas=_LASSO_ALPHAS / l1_ratio, cv=folds, max_iter=3000)

    def build(self, runs: Runs, rng: np.random.Generator) -> Expansion:
        """Return the fitted polynomial, with the residual standard deviation and the leverages that give its error."""
        basis = Basis.monomials(InputScale.standardising(runs.X), self.degree)
        output = OutputScale.standardising(runs.y)
        A = basis.matrix(runs.X)
        t = output(runs.y)
        coefficients = self._coefficients(A, t, rng)

        used = coefficients != 0
        used[0] = True  # the constant
        degrees_of_freedom = len(runs) - used.sum()
        sigma = 1.0  # with no residual to go by, that of the standardised output
        if degrees_of_freedom > 0:
            sigma = np.linalg.norm(t - A @ coefficients) / np.sqrt(degrees_of_freedom)

        words = f"{_WORDS[self.penalty]} regression of degree {self.degree} with {used.sum()} terms"
        if degrees_of_freedom <= 0 and self.penalty is None:
            words += ", too many for the runs (the smallest solution was taken; use a penalty)"
        return Expansion(basis, coefficients, output, max(sigma, 1e-15), _leverage_root(A, used), words)

    def _coefficients(self, A: Array, t: Array, rng: np.random.Generator) -> Array:
        """Return the coefficients of the terms ``A``, shape (n, terms), of which the first is the constant.

        The others are standardised for the regression, so that a penalty treats them alike.
        """
        terms = A[:, 1:]
        centre = terms.mean(axis=0)
        size = spread(terms)
        with warnings.catch_warnings():
            # The weakest penalties that are tried may not converge. Validation judges the one that is chosen.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = self._regressor(len(t), rng).fit((terms - centre) / size, t)
        slopes = fitted.coef_ / size
        return np.concatenate([[fitted.intercept_ - slopes @ centre], slopes])

    @property
    def coef_(self) -> Array:
        if self.degree != 1:
            raise AttributeError("coef_ and intercept_ exist for degree=1 only")
        if self.several:
            return np.array([model.coef_ for model in self.estimators_])
        fit = self.trained_.fit
        if not isinstance(fit, Expansion):  # the output is a constant
            return np.zeros(self.trained_.runs.X.shape[1])
        standardised = fit.coefficients @ fit.basis.terms  # by input, with 0 for one that has no term
        return standardised * fit.basis.scale.factor * fit.output.size

    @property
    def intercept_(self) -> Any:
        centre = self.parts[0].runs.X.mean(axis=0)
        at_centre = self._joined([part.mean(centre[None])[0] for part in self.parts])
        return at_centre - self.coef_ @ centre


def _leverage_root(A: Array, used: Array) -> Array:
    """Return the matrix R, with a row for each term, such that a point with the terms a has the leverage |a R|².

    ``A``, shape (n, terms), holds the terms at the runs. Only those marked as ``used`` count.
    """
    _, singular_values, directions = np.linalg.svd(A[:, used], full_matrices=False)
    root = np.zeros((len(used), len(singular_values)))
    root[used] = directions.T / np.sqrt(singular_values**2 + _LEVERAGE_RIDGE)
    return root
