"""The functions that build the named copulas."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from ...core.errors import InputError, require, require_choice
from ...core.numeric import Array, as_floats, column_names, columns_by_name
from .copula import ARCHIMEDEAN, Copula, normal_scores
from .mixture import MixtureCopula
from .rosenblatt import Elliptical, log_copula_density

__all__ = ["clayton", "empirical", "fit", "frank", "gaussian", "gumbel", "student"]

Names = Sequence[str] | None


def _copula(family: str, inputs: Names, df: float | None = None, **strengths: Any) -> Copula:
    given = [(measure, value) for measure, value in strengths.items() if value is not None]
    require(len(given) == 1, f"the {family} copula takes exactly one of: {', '.join(strengths)}.")
    return Copula(family, *given[0], inputs, df)


def gaussian(
    correlation: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
) -> Copula:
    """No tail dependence. ``correlation`` is that of the normal scores."""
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
    """Dependence in both tails, the stronger as ``df`` is small."""
    require(isinstance(df, Real) and 1 <= float(df) < np.inf, f"the student copula needs df, at least 1; got {df!r}.")
    strengths = {"correlation": correlation, "pearson": pearson, "spearman": spearman, "kendall": kendall}
    return _copula("student", inputs, float(df), **strengths)


def _archimedean(family: str, description: str) -> Callable[..., Copula]:
    def build(
        theta: Any = None, *, pearson: Any = None, spearman: Any = None, kendall: Any = None, inputs: Names = None
    ) -> Copula:
        return _copula(family, inputs, theta=theta, pearson=pearson, spearman=spearman, kendall=kendall)

    build.__name__, build.__qualname__, build.__doc__ = family, family, description
    return build


clayton = _archimedean("clayton", "Dependence in the lower tail; theta > 0.")
frank = _archimedean("frank", "No tail dependence; theta may be negative for two inputs.")
gumbel = _archimedean("gumbel", "Dependence in the upper tail; theta >= 1.")


def empirical(sample: Any, *, inputs: Names = None) -> Copula:
    """The smoothed dependence of measurements, shape (n, d), with no family assumed."""
    table, inputs = _measurements(sample, inputs)
    return Copula("empirical", "sample", table, inputs)


def fit(data: Any, family: str = "auto", *, inputs: Names = None) -> Copula:
    """Fit a copula to the ranks of measurements, shape (n, d). ``"auto"`` takes the family with the best BIC."""
    require_choice("copula family", family, ["auto", *_FAMILIES])
    table, inputs = _measurements(data, inputs)
    if family == "empirical":
        return empirical(table, inputs=inputs)
    scores = normal_scores(table)
    families = ["gaussian", "student", *ARCHIMEDEAN] if family == "auto" else [family]
    fits = {name: _fit_family(name, scores) for name in families}
    best = min(fits, key=lambda name: fits[name][0])
    if best in ARCHIMEDEAN and family != "auto" and (best != "frank" or scores.shape[1] > 2):
        tau = np.mean([stats.kendalltau(a, b).statistic for a, b in combinations(scores.T, 2)])
        require(tau > 0, f"the data's Kendall correlation is {tau:.2f}; {best} needs a positive one. Use gaussian.")
    return _FAMILIES[best](**fits[best][1], inputs=inputs)


def _measurements(data: Any, inputs: Names) -> tuple[Array, Names]:
    inputs = column_names(data) if inputs is None else inputs
    return as_floats(columns_by_name(data, inputs) if inputs else data, "the data"), inputs


def _log_likelihood(transform: Any, scores: Array) -> float:
    return float(log_copula_density(transform, scores).sum())


def _fit_family(family: str, scores: Array) -> tuple[float, dict[str, Any]]:
    """The BIC and the parameters."""
    n, d = scores.shape

    def maximised(build: Callable[[float], Any], low: float, high: float) -> tuple[float, float]:
        best = optimize.minimize_scalar(
            lambda t: -_log_likelihood(build(np.sinh(t)), scores), bounds=np.arcsinh([low, high]), method="bounded"
        )
        return float(np.sinh(best.x)), -best.fun

    if family in ARCHIMEDEAN:
        kind, low, high = ARCHIMEDEAN[family]
        theta, likelihood = maximised(kind, max(low, -50 if d == 2 else 1e-6), high / 4)
        return np.log(n) - 2 * likelihood, {"theta": theta}
    correlation, pairs = np.corrcoef(scores.T), special.comb(d, 2)
    if family == "gaussian":
        return pairs * np.log(n) - 2 * _log_likelihood(Elliptical(correlation), scores), {"correlation": correlation}
    by_kendall = np.sin(np.pi / 2 * np.array([[stats.kendalltau(a, b).statistic for a in scores.T] for b in scores.T]))
    if np.linalg.eigvalsh(by_kendall)[0] > 1e-6:
        correlation = by_kendall
    df, likelihood = maximised(lambda df: Elliptical(correlation, df), 1.5, 100)
    return (pairs + 1) * np.log(n) - 2 * likelihood, {"correlation": correlation, "df": df}


_FAMILIES: dict[str, Callable[..., Copula]] = {
    build.__name__: build for build in (gaussian, student, clayton, frank, gumbel, empirical)
}


def from_dict(spec: Mapping[str, Any]) -> Copula:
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
