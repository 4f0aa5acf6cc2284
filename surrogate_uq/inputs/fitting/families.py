"""Parameter estimates for each family, along the last axis.

SciPy fits one sample at a time; a parametric bootstrap needs hundreds, so these solve them all together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ...core.numeric import Array, solve_increasing

Parameters = tuple[Array, ...]


def _mean(x: Array) -> Array:
    return x.mean(axis=-1, keepdims=True)


def _std(x: Array) -> Array:
    return x.std(axis=-1, keepdims=True)


def _gumbel(x: Array) -> Parameters:
    """The scale solves b = mean(z) − Σ z e^(−z/b) / Σ e^(−z/b)."""
    least, size = x.min(axis=-1, keepdims=True), _std(x)
    z = (x - least) / size

    def excess(b: Array) -> Array:
        weights = np.exp(-z / b)
        return b + _mean(z * weights) / _mean(weights)

    b = solve_increasing(excess, _mean(z), 1e-3, _mean(z), 36)
    return least - size * b * np.log(_mean(np.exp(-z / b))), size * b


def _weibull(x: Array) -> Parameters:
    loc, scale = _gumbel(-np.log(x))
    return 1 / scale, np.exp(-loc)


def _weibull_moments(x: Array) -> Parameters:
    goal = np.log1p((_std(x) / _mean(x)) ** 2)
    inverse = solve_increasing(lambda t: special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t), goal, 0, 30)
    return 1 / inverse, _mean(x) / special.gamma(1 + inverse)


def _gamma(x: Array) -> Parameters:
    ratio = x / _mean(x) - 1
    gap = _mean(ratio - np.log(x / _mean(x)))  # log(mean) − mean(log), without cancellation
    solved = np.exp(solve_increasing(lambda t: special.digamma(np.exp(t)) - t, -gap, -10, 15))
    shape = np.where(gap < 1e-6, 0.5 / np.maximum(gap, 1e-300), solved)
    return shape, _mean(x) / shape


def _beta_moments(x: Array) -> Parameters:
    size = _mean(x) * (1 - _mean(x)) / _std(x) ** 2 - 1
    return _mean(x) * size, (1 - _mean(x)) * size


def _beta(x: Array) -> Parameters:
    """Newton's method on ψ(a) − ψ(a + b) = mean log x and its mirror."""
    a, b = _beta_moments(x)
    logs = _mean(np.log(x)), _mean(np.log1p(-x))
    for _ in range(30):
        f, g = (special.digamma(p) - special.digamma(a + b) - log for p, log in zip((a, b), logs))
        shared = special.polygamma(1, a + b)
        aa, bb = special.polygamma(1, a) - shared, special.polygamma(1, b) - shared
        determinant = aa * bb - shared**2
        a, b = (
            np.maximum(a - (bb * f + shared * g) / determinant, a / 3),
            np.maximum(b - (shared * f + aa * g) / determinant, b / 3),
        )
    return a, b


def _student(x: Array) -> Parameters:
    """Expectation-maximisation, with the degrees of freedom solved for at each step, between 1 and 200."""
    loc, scale, df = np.median(x, axis=-1, keepdims=True), _std(x), np.full_like(_std(x), 5.0)
    for step in range(30):
        weights = (df + 1) / (df + ((x - loc) / scale) ** 2)
        loc = _mean(weights * x) / _mean(weights)
        scale = np.maximum(np.sqrt(_mean(weights * (x - loc) ** 2) / _mean(weights)), 1e-6 * _std(x))
        if step % 3 == 2:
            squares = ((x - loc) / scale) ** 2

            def falling(log_df: Array, squares: Array = squares) -> Array:
                v = np.exp(log_df)
                shape = special.digamma((v + 1) / 2) - special.digamma(v / 2) - 1 / v
                return _mean(np.log1p(squares / v) - (v + 1) * squares / (v * (v + squares))) - shape

            df = np.exp(solve_increasing(falling, 0 * df, 0, np.log(200), 10))
    return df, loc, scale


def _student_moments(x: Array) -> Parameters:
    df = np.minimum(4 + 6 / np.maximum(_mean((x - _mean(x)) ** 4) / _std(x) ** 4 - 3, 1e-9), 200)
    return df, _mean(x), _std(x) * np.sqrt((df - 2) / df)


def _uniform(x: Array) -> Parameters:
    """The extremes, moved out by one mean gap: the plain maximum would make the next record impossible."""
    low, high = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
    gap = (high - low) / (x.shape[-1] - 1)
    return low - gap, high + gap


def _lognormal_moments(x: Array) -> Parameters:
    variance = np.log1p((_std(x) / _mean(x)) ** 2)
    return np.log(_mean(x)) - variance / 2, np.sqrt(variance)


def _gumbel_moments(x: Array) -> Parameters:
    scale = _std(x) * np.sqrt(6) / np.pi
    return _mean(x) - np.euler_gamma * scale, scale


@dataclass(frozen=True)
class Family:
    names: tuple[str, ...]  # the law's keywords
    positive: tuple[bool, ...]
    dist: Any
    arguments: Callable[..., tuple[Any, ...]]  # parameters -> SciPy's positional arguments
    mle: Callable[[Array], Parameters]
    moments: Callable[[Array], Parameters]
    support: str = "any number"

    def log_likelihood(self, x: Array, parameters: Any) -> Array:
        log_density = self.dist.logpmf if self.support == "counts" else self.dist.logpdf
        return log_density(x, *self.arguments(*parameters)).sum(axis=-1)

    def free(self, parameters: Any) -> Array:
        """Parameters as rows, on scales without bounds."""
        return np.column_stack([np.log(p) if positive else p for p, positive in zip(parameters, self.positive)])

    def natural(self, free: Array) -> list[Array]:
        return [np.exp(column) if positive else column for column, positive in zip(free.T, self.positive)]

    def outside(self, x: Array) -> Array:
        allowed = {
            "any number": np.isfinite(x), "positive values": x > 0, "values from 0 up": x >= 0,
            "values strictly between 0 and 1": (x > 0) & (x < 1), "counts": (x >= 0) & (x % 1 == 0),
        }  # fmt: skip
        return x[~allowed[self.support]]


def _normal(x: Array) -> Parameters:
    return _mean(x), _std(x)


def _mean_only(x: Array) -> Parameters:
    return (_mean(x),)


FAMILIES = {
    "normal": Family(("mean", "std"), (False, True), stats.norm, lambda m, s: (m, s), _normal, _normal),
    "lognormal": Family(
        ("mu_log", "sigma_log"),
        (False, True),
        stats.lognorm,
        lambda m, s: (s, 0, np.exp(m)),
        lambda x: _normal(np.log(x)),
        _lognormal_moments,
        "positive values",
    ),
    "gumbel": Family(("loc", "scale"), (False, True), stats.gumbel_r, lambda m, s: (m, s), _gumbel, _gumbel_moments),
    "weibull": Family(
        ("shape", "scale"),
        (True, True),
        stats.weibull_min,
        lambda k, s: (k, 0, s),
        _weibull,
        _weibull_moments,
        "positive values",
    ),
    "gamma": Family(
        ("shape", "scale"),
        (True, True),
        stats.gamma,
        lambda k, s: (k, 0, s),
        _gamma,
        lambda x: ((_mean(x) / _std(x)) ** 2, _std(x) ** 2 / _mean(x)),
        "positive values",
    ),
    "exponential": Family(
        ("mean",), (True,), stats.expon, lambda m: (0, m), _mean_only, _mean_only, "values from 0 up"
    ),
    "uniform": Family(
        ("low", "high"),
        (False, False),
        stats.uniform,
        lambda a, b: (a, b - a),
        _uniform,
        lambda x: (_mean(x) - np.sqrt(3) * _std(x), _mean(x) + np.sqrt(3) * _std(x)),
    ),
    "beta": Family(
        ("a", "b"),
        (True, True),
        stats.beta,
        lambda a, b: (a, b),
        _beta,
        _beta_moments,
        "values strictly between 0 and 1",
    ),
    "student": Family(("df", "loc", "scale"), (True, False, True), stats.t, lambda *p: p, _student, _student_moments),
    "poisson": Family(("mean",), (True,), stats.poisson, lambda m: (m,), _mean_only, _mean_only, "counts"),
}
