"""The functions that build the named copulas, or fit one to measurements."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from ...core.errors import InputError, require, require_choice
from ...core.numeric import Array, as_floats, column_names, columns_by_name
from .copula import ARCHIMEDEAN, LEAST_THETA, Copula, normal_scores
from .mixture import MixtureCopula
from .rosenblatt import Elliptical, log_copula_density

__all__ = ["clayton", "empirical", "fit", "frank", "gaussian", "gumbel", "student"]

Names = Sequence[str] | None

# The ranges that a fit searches.
_DF_RANGE = (1.5, 100)
_SHARE_OF_THETA_RANGE = 0.25  # of the range that can be computed with

_LEAST_EIGENVALUE = 1e-6  # for a correlation matrix to count as positive definite


def _copula(family: str, inputs: Names, df: float | None = None, **strengths: Any) -> Copula:
    """Return the copula whose strength is the one keyword in ``strengths`` that is not None."""
    given = [(measure, value) for measure, value in strengths.items() if value is not None]
    require(len(given) == 1, f"the {family} copula takes exactly one of: {', '.join(strengths)}.")
    measure, value = given[0]
    return Copula(family, measure, value, inputs, df)


def gaussian(
    correlation: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
) -> Copula:
    """Return a Gaussian copula, which has no tail dependence. ``correlation`` is that of the normal scores."""
    return _copula("gaussian", inputs, correlation=correlation, pearson=pearson, spearman=spearman, kendall=kendall)


def student(
    correlation: Any = None,
    df: Any = None,
    *,
    pearson: Any = None,
    spearman: Any = None,
    kendall: Any = None,
    inputs: Names = None,
) -> Copula:
    """Return a Student copula, which has dependence in both tails. The smaller ``df`` is, the stronger that is."""
    require(isinstance(df, Real) and 1 <= float(df) < np.inf, f"the student copula needs df, at least 1; got {df!r}.")
    strengths = {"correlation": correlation, "pearson": pearson, "spearman": spearman, "kendall": kendall}
    return _copula("student", inputs, float(df), **strengths)


def clayton(
    theta: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
) -> Copula:
    """Return a Clayton copula, which has dependence in the lower tail. ``theta`` is above 0."""
    return _copula("clayton", inputs, theta=theta, pearson=pearson, spearman=spearman, kendall=kendall)


def frank(
    theta: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
) -> Copula:
    """Return a Frank copula, which has no tail dependence. For two inputs, ``theta`` may be negative."""
    return _copula("frank", inputs, theta=theta, pearson=pearson, spearman=spearman, kendall=kendall)


def gumbel(
    theta: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
) -> Copula:
    """Return a Gumbel copula, which has dependence in the upper tail. ``theta`` is at least 1."""
    return _copula("gumbel", inputs, theta=theta, pearson=pearson, spearman=spearman, kendall=kendall)


def empirical(sample: Any, *, inputs: Names = None) -> Copula:
    """Return the smoothed dependence of measurements, shape (n, d), with no family assumed."""
    table, inputs = _measurements(sample, inputs)
    return Copula("empirical", "sample", table, inputs)


_FAMILIES: dict[str, Callable[..., Copula]] = {
    "gaussian": gaussian,
    "student": student,
    "clayton": clayton,
    "frank": frank,
    "gumbel": gumbel,
    "empirical": empirical,
}


def from_dict(spec: Mapping[str, Any]) -> Copula:
    """Return the copula that a study file, or ``Copula.to_dict``, describes."""
    parameters = dict(spec)
    family = parameters.pop("family", "gaussian")
    if family == "mixture" and parameters.keys() == {"weights", "means", "covariances", "inputs"}:  # a stored posterior
        return MixtureCopula(**parameters)
    require_choice("copula family", family, _FAMILIES)
    for key in parameters:
        require_choice(f"key of the {family} copula", key, inspect.signature(_FAMILIES[family]).parameters)
    if family == "empirical" and "sample" not in parameters:
        raise InputError("the empirical copula needs measurements: give data.")
    return _FAMILIES[family](**parameters)


def fit(data: Any, family: str = "auto", *, inputs: Names = None) -> Copula:
    """Fit a copula to the ranks of measurements, shape (n, d). ``"auto"`` takes the family with the best BIC."""
    require_choice("copula family", family, ["auto", *_FAMILIES])
    table, inputs = _measurements(data, inputs)
    if family == "empirical":
        return empirical(table, inputs=inputs)
    scores = normal_scores(table)
    if family == "auto":
        fits = [_fit_family(name, scores) for name in ("gaussian", "student", *ARCHIMEDEAN)]
        best = min(fits, key=lambda fitted: fitted.bic)
    else:
        best = _fit_family(family, scores)
        _require_possible_sign(family, scores)
    return _FAMILIES[best.family](**best.parameters, inputs=inputs)


def _measurements(data: Any, inputs: Names) -> tuple[Array, Names]:
    """Return the table of measurements, shape (n, d), and the inputs' names, which by default are a frame's own."""
    if inputs is None:
        inputs = column_names(data)
    if inputs:
        data = columns_by_name(data, inputs)
    return as_floats(data, "the data"), inputs


def _require_possible_sign(family: str, scores: Array) -> None:
    """Refuse data whose dependence is not positive, if the family has no other kind."""
    if family not in ARCHIMEDEAN or (family == "frank" and scores.shape[1] == 2):
        return
    tau = np.mean([stats.kendalltau(a, b).statistic for a, b in combinations(scores.T, 2)])
    require(tau > 0, f"the data's Kendall correlation is {tau:.2f}; {family} needs a positive one. Use gaussian.")


class _FamilyFit(NamedTuple):
    """One family, fitted to the measurements."""

    family: str
    bic: float  # the Bayesian information criterion: lower is better
    parameters: dict[str, Any]  # the keywords of the family's function


def _fit_family(family: str, scores: Array) -> _FamilyFit:
    """Fit one family to the normal scores of the measurements' ranks, shape (n, d)."""
    n, d = scores.shape
    parameters: dict[str, Any]
    if family == "gaussian":
        correlation = np.corrcoef(scores.T)
        log_likelihood = _log_likelihood(Elliptical(correlation), scores)
        parameters = {"correlation": correlation}
        count = special.comb(d, 2)
    elif family == "student":
        correlation = _correlation_by_kendall(scores)
        df, log_likelihood = _most_likely(lambda df: Elliptical(correlation, df), scores, *_DF_RANGE)
        parameters = {"correlation": correlation, "df": df}
        count = special.comb(d, 2) + 1
    else:
        kind, lowest, highest = ARCHIMEDEAN[family]
        high = _SHARE_OF_THETA_RANGE * highest
        low = max(lowest, LEAST_THETA)
        if family == "frank" and d == 2:  # the only case in which the dependence can be negative
            low = _SHARE_OF_THETA_RANGE * lowest
        theta, log_likelihood = _most_likely(kind, scores, low, high)
        parameters = {"theta": theta}
        count = 1
    return _FamilyFit(family, count * np.log(n) - 2 * log_likelihood, parameters)


def _correlation_by_kendall(scores: Array) -> Array:
    """Return the correlation matrix sin(π τ / 2), which holds for any elliptical copula, from Kendall's τ.

    That may not be positive definite. The correlation of the normal scores is then returned in its place.
    """
    taus = np.array([[stats.kendalltau(a, b).statistic for a in scores.T] for b in scores.T])
    correlation = np.sin(np.pi / 2 * taus)
    if np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE:
        return correlation
    return np.corrcoef(scores.T)


def _most_likely(build: Callable[[float], Any], scores: Array, low: float, high: float) -> tuple[float, float]:
    """Return the parameter between ``low`` and ``high`` whose transform is the likeliest, and that log-likelihood.

    The search is in asinh of the parameter, which is logarithmic for large values and still passes through 0.
    """

    def cost(t: float) -> float:
        return -_log_likelihood(build(np.sinh(t)), scores)

    best = optimize.minimize_scalar(cost, bounds=np.arcsinh([low, high]), method="bounded")
    return float(np.sinh(best.x)), -best.fun


def _log_likelihood(transform: Any, scores: Array) -> float:
    return float(log_copula_density(transform, scores).sum())
