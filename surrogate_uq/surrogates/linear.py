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
        self.penalty, self.degree, self.alpha, self.l1_ratio = penalty, degree, alpha, l1_ratio
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        if self.penalty is not None:
            require_choice("penalty", self.penalty, ["ridge", "lasso", "elasticnet"])
        require_count("degree", self.degree)
        require(self.alpha is None or self.alpha >= 0, f"alpha cannot be negative; got {self.alpha}.")
        require(0 < self.l1_ratio <= 1, f"l1_ratio must be above 0 and at most 1; got {self.l1_ratio}.")

    def _regressor(self, n: int, rng: np.random.Generator) -> Any:
        if self.penalty is None or self.alpha == 0 or n < 3:
            return linear_model.LinearRegression()
        if self.penalty == "ridge":
            return linear_model.Ridge(self.alpha) if self.alpha else linear_model.RidgeCV(np.geomspace(1e-8, 1e4, 37))
        ratio = 1.0 if self.penalty == "lasso" else self.l1_ratio
        if self.alpha:
            return linear_model.ElasticNet(self.alpha, l1_ratio=ratio, max_iter=20_000, tol=1e-7)
        folds = KFold(min(5, n), shuffle=True, random_state=int(rng.integers(2**31)))
        search = linear_model.ElasticNetCV(l1_ratio=ratio, cv=folds, max_iter=3000)
        return search.set_params(alphas=np.geomspace(1e-5, 1, 30) / ratio)

    def build(self, runs: Runs, rng: np.random.Generator) -> Expansion:
        X, y = runs.X, runs.y
        basis, output = Basis.monomials(InputScale.standardising(X), self.degree), OutputScale.standardising(y)
        A, t = basis.matrix(X), output(y)
        centre, size = A[:, 1:].mean(axis=0), spread(A[:, 1:])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the weakest penalties of the path; validation judges
            fitted = self._regressor(len(X), rng).fit((A[:, 1:] - centre) / size, t)
        slopes = fitted.coef_ / size
        coefficients = np.concatenate([[fitted.intercept_ - slopes @ centre], slopes])
        used = np.concatenate([[True], slopes != 0])
        _, singular, directions = np.linalg.svd(A[:, used], full_matrices=False)
        root = np.zeros((len(used), len(singular)))
        root[used] = directions.T / np.sqrt(singular**2 + 1e-3)
        spare = len(X) - used.sum()
        sigma = np.linalg.norm(t - A @ coefficients) / np.sqrt(spare) if spare > 0 else 1.0
        words = f"{_WORDS[self.penalty]} regression of degree {self.degree} with {used.sum()} terms"
        if spare <= 0 and self.penalty is None:
            words += ", too many for the runs (the smallest solution was taken; use a penalty)"
        return Expansion(basis, coefficients, output, max(sigma, 1e-15), root, words)

    @property
    def coef_(self) -> Array:
        if self.degree != 1:
            raise AttributeError("coef_ and intercept_ exist for degree=1 only")
        if self.several:
            return np.array([model.coef_ for model in self.estimators_])
        fit = self.trained_.fit
        if not isinstance(fit, Expansion):
            return np.zeros(self.trained_.runs.X.shape[1])
        return fit.coefficients @ fit.basis.terms * fit.basis.scale.factor * fit.output.size

    @property
    def intercept_(self) -> Any:
        centre = self.parts[0].runs.X.mean(axis=0)
        return self._joined([part.mean(centre[None])[0] for part in self.parts]) - self.coef_ @ centre
