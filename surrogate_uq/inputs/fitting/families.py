"""The families of laws that can be fitted to measurements, and the estimators of their parameters.

SciPy fits one sample at a time; a parametric bootstrap needs hundreds, so these solve them all together. An estimator
takes samples ``x`` of shape (..., n), and returns a tuple with an array of shape (..., 1) for each parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ...core.numeric import Array, solve_increasing

Parameters = tuple[Array, ...]

# The values that a family can take. These words appear in messages.
ANY_NUMBER = "any number"
POSITIVE = "positive values"
FROM_ZERO = "values from 0 up"
FRACTIONS = "values strictly between 0 and 1"
COUNTS = "counts"

_MOST_DF = 200  # of Student's law, which by then is all but normal
_ITERATIONS = 30  # a fixed number, since all the samples take the same steps


def _mean(x: Array) -> Array:
    return x.mean(axis=-1, keepdims=True)


def _std(x: Array) -> Array:
    return x.std(axis=-1, keepdims=True)


def _mean_and_std(x: Array) -> Parameters:
    return _mean(x), _std(x)


def _mean_only(x: Array) -> Parameters:
    return (_mean(x),)


def _lognormal_mle(x: Array) -> Parameters:
    return _mean_and_std(np.log(x))


def _lognormal_moments(x: Array) -> Parameters:
    """Return (mu_log, sigma_log), from cv² = exp(σ²) − 1 and mean = exp(μ + σ² / 2)."""
    variance = np.log1p((_std(x) / _mean(x)) ** 2)
    return np.log(_mean(x)) - variance / 2, np.sqrt(variance)


def _gumbel_mle(x: Array) -> Parameters:
    """Return (loc, scale). On standardised values z, the scale b solves b + Σ z e^(−z/b) / Σ e^(−z/b) = mean(z)."""
    least = x.min(axis=-1, keepdims=True)
    unit = _std(x)
    z = (x - least) / unit  # from 0 up, so that the exponentials cannot overflow

    def left_side(b: Array) -> Array:
        weights = np.exp(-z / b)
        return b + _mean(z * weights) / _mean(weights)

    b = solve_increasing(left_side, _mean(z), low=1e-3, high=_mean(z), steps=36)
    loc = least - unit * b * np.log(_mean(np.exp(-z / b)))
    return loc, unit * b


def _gumbel_moments(x: Array) -> Parameters:
    """Return (loc, scale), from std = scale · π / √6 and mean = loc + γ · scale."""
    scale = _std(x) * np.sqrt(6) / np.pi
    return _mean(x) - np.euler_gamma * scale, scale


def _weibull_mle(x: Array) -> Parameters:
    """Return (shape, scale). If x follows a Weibull law, −log x follows a Gumbel one."""
    loc, scale = _gumbel_mle(-np.log(x))
    return 1 / scale, np.exp(-loc)


def _weibull_moments(x: Array) -> Parameters:
    """Return (shape, scale). With t = 1 / shape, 1 + cv² = Γ(1 + 2t) / Γ(1 + t)² and mean = scale · Γ(1 + t)."""

    def log_ratio(t: Array) -> Array:
        return special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)

    t = solve_increasing(log_ratio, np.log1p((_std(x) / _mean(x)) ** 2), low=0, high=30)
    return 1 / t, _mean(x) / special.gamma(1 + t)


def _gamma_mle(x: Array) -> Parameters:
    """Return (shape, scale). The shape k solves log k − ψ(k) = log(mean x) − mean(log x), with ψ the digamma."""
    ratio = x / _mean(x)
    right_side = _mean(ratio - 1 - np.log(ratio))  # written so as to avoid cancellation

    def minus_left_side(log_shape: Array) -> Array:
        return special.digamma(np.exp(log_shape)) - log_shape

    solved = np.exp(solve_increasing(minus_left_side, -right_side, low=-10, high=15))
    # For a large shape the left side is 1 / (2k), which is more accurate there than the difference.
    shape = np.where(right_side < 1e-6, 0.5 / np.maximum(right_side, 1e-300), solved)
    return shape, _mean(x) / shape


def _gamma_moments(x: Array) -> Parameters:
    """Return (shape, scale), from mean = shape · scale and variance = shape · scale²."""
    return (_mean(x) / _std(x)) ** 2, _std(x) ** 2 / _mean(x)


def _uniform_from_extremes(x: Array) -> Parameters:
    """Return (low, high): the extremes, moved out by one mean spacing, or else a new record would be impossible."""
    low = x.min(axis=-1, keepdims=True)
    high = x.max(axis=-1, keepdims=True)
    spacing = (high - low) / (x.shape[-1] - 1)
    return low - spacing, high + spacing


def _uniform_moments(x: Array) -> Parameters:
    half_width = np.sqrt(3) * _std(x)
    return _mean(x) - half_width, _mean(x) + half_width


def _beta_mle(x: Array) -> Parameters:
    """Return (a, b), by Newton's method on ψ(a) − ψ(a + b) = mean log x and ψ(b) − ψ(a + b) = mean log(1 − x)."""
    a, b = _beta_moments(x)
    mean_log = _mean(np.log(x))
    mean_log_complement = _mean(np.log1p(-x))
    for _ in range(_ITERATIONS):
        residual_a = special.digamma(a) - special.digamma(a + b) - mean_log
        residual_b = special.digamma(b) - special.digamma(a + b) - mean_log_complement
        # The Jacobian is [[slope_a, −shared], [−shared, slope_b]].
        shared = special.polygamma(1, a + b)
        slope_a = special.polygamma(1, a) - shared
        slope_b = special.polygamma(1, b) - shared
        determinant = slope_a * slope_b - shared**2
        step_a = (slope_b * residual_a + shared * residual_b) / determinant
        step_b = (shared * residual_a + slope_a * residual_b) / determinant
        a = np.maximum(a - step_a, a / 3)  # so that both stay positive
        b = np.maximum(b - step_b, b / 3)
    return a, b


def _beta_moments(x: Array) -> Parameters:
    """Return (a, b), from mean = a / (a + b) and variance = mean (1 − mean) / (a + b + 1)."""
    total = _mean(x) * (1 - _mean(x)) / _std(x) ** 2 - 1
    return _mean(x) * total, (1 - _mean(x)) * total


def _student_mle(x: Array) -> Parameters:
    """Return (df, loc, scale), by expectation-maximisation. The costly df is solved for at every third step."""
    loc = np.median(x, axis=-1, keepdims=True)
    scale = _std(x)
    df = np.full_like(scale, 5.0)
    least_scale = 1e-6 * _std(x)  # tied values could otherwise draw it to 0
    for step in range(_ITERATIONS):
        weights = (df + 1) / (df + ((x - loc) / scale) ** 2)
        loc = _mean(weights * x) / _mean(weights)
        scale = np.maximum(np.sqrt(_mean(weights * (x - loc) ** 2) / _mean(weights)), least_scale)
        if step % 3 == 2:
            df = _most_likely_df(((x - loc) / scale) ** 2)
    return df, loc, scale


def _most_likely_df(squares: Array) -> Array:
    """Return the df, from 1 to ``_MOST_DF``, at which Student's likelihood of these squared standard values peaks."""

    def minus_slope(log_df: Array) -> Array:
        """Return −2 times the derivative in df of the mean log density."""
        df = np.exp(log_df)
        of_constant = special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / df
        return _mean(np.log1p(squares / df) - (df + 1) * squares / (df * (df + squares))) - of_constant

    zeros = np.zeros((*squares.shape[:-1], 1))
    return np.exp(solve_increasing(minus_slope, zeros, low=0, high=np.log(_MOST_DF), steps=10))


def _student_moments(x: Array) -> Parameters:
    """Return (df, loc, scale), from excess kurtosis = 6 / (df − 4) and variance = scale² · df / (df − 2)."""
    excess_kurtosis = _mean((x - _mean(x)) ** 4) / _std(x) ** 4 - 3
    df = np.minimum(4 + 6 / np.maximum(excess_kurtosis, 1e-9), _MOST_DF)
    return df, _mean(x), _std(x) * np.sqrt((df - 2) / df)


def is_allowed_df(df: Array) -> Array:
    """Return whether Student's df lies in the range that is searched, with room for an estimate on its upper end."""
    return (df >= 1) & (df <= _MOST_DF + 1)


@dataclass(frozen=True)
class Family:
    """A family of laws: its parameters, its SciPy distribution, and its estimators."""

    names: tuple[str, ...]  # of the parameters, which are the law's keywords
    positive: tuple[bool, ...]  # whether each parameter must be positive
    dist: Any
    arguments: Callable[..., tuple[Any, ...]]  # from the parameters to SciPy's positional arguments
    mle: Callable[[Array], Parameters]  # the estimator by maximum likelihood; the uniform's is made unbiased
    moments: Callable[[Array], Parameters]  # and by the method of moments
    support: str = ANY_NUMBER

    def estimate(self, x: Array, method: str) -> Parameters:
        """Return the parameters of the samples ``x``, by the method "mle" or "moments"."""
        if method == "mle":
            return self.mle(x)
        return self.moments(x)

    def log_likelihood(self, x: Array, parameters: Any) -> Array:
        """Return the log-likelihood of exact values. Parameters of shape (k, 1) give one for each of their k rows."""
        arguments = self.arguments(*parameters)
        if self.support == COUNTS:
            return self.dist.logpmf(x, *arguments).sum(axis=-1)
        return self.dist.logpdf(x, *arguments).sum(axis=-1)

    def free(self, parameters: Any) -> Array:
        """Return the parameters without bounds, the positive ones in logarithm, with shape (k, parameters)."""
        columns = [np.log(values) if positive else values for values, positive in zip(parameters, self.positive)]
        return np.column_stack(columns)

    def natural(self, free: Array) -> list[Array]:
        """Undo ``free``: return an array of shape (k,) for each parameter."""
        return [np.exp(column) if positive else column for column, positive in zip(free.T, self.positive)]

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of the range in which a continuous family's values lie, whatever its parameters."""
        if self.support in (POSITIVE, FROM_ZERO):
            return 0, np.inf
        if self.support == FRACTIONS:
            return 0, 1
        return -np.inf, np.inf

    def outside(self, x: Array) -> Array:
        """Return those of the values ``x`` that no law of this family can take."""
        allowed = {
            ANY_NUMBER: np.isfinite(x),
            POSITIVE: x > 0,
            FROM_ZERO: x >= 0,
            FRACTIONS: (x > 0) & (x < 1),
            COUNTS: (x >= 0) & (x % 1 == 0),
        }
        return x[~allowed[self.support]]


FAMILIES = {
    "normal": Family(
        names=("mean", "std"),
        positive=(False, True),
        dist=stats.norm,
        arguments=lambda mean, std: (mean, std),
        mle=_mean_and_std,
        moments=_mean_and_std,
    ),
    "lognormal": Family(
        names=("mu_log", "sigma_log"),
        positive=(False, True),
        dist=stats.lognorm,
        arguments=lambda mu_log, sigma_log: (sigma_log, 0, np.exp(mu_log)),
        mle=_lognormal_mle,
        moments=_lognormal_moments,
        support=POSITIVE,
    ),
    "gumbel": Family(
        names=("loc", "scale"),
        positive=(False, True),
        dist=stats.gumbel_r,
        arguments=lambda loc, scale: (loc, scale),
        mle=_gumbel_mle,
        moments=_gumbel_moments,
    ),
    "weibull": Family(
        names=("shape", "scale"),
        positive=(True, True),
        dist=stats.weibull_min,
        arguments=lambda shape, scale: (shape, 0, scale),
        mle=_weibull_mle,
        moments=_weibull_moments,
        support=POSITIVE,
    ),
    "gamma": Family(
        names=("shape", "scale"),
        positive=(True, True),
        dist=stats.gamma,
        arguments=lambda shape, scale: (shape, 0, scale),
        mle=_gamma_mle,
        moments=_gamma_moments,
        support=POSITIVE,
    ),
    "exponential": Family(
        names=("mean",),
        positive=(True,),
        dist=stats.expon,
        arguments=lambda mean: (0, mean),
        mle=_mean_only,
        moments=_mean_only,
        support=FROM_ZERO,
    ),
    "uniform": Family(
        names=("low", "high"),
        positive=(False, False),
        dist=stats.uniform,
        arguments=lambda low, high: (low, high - low),
        mle=_uniform_from_extremes,
        moments=_uniform_moments,
    ),
    "beta": Family(
        names=("a", "b"),
        positive=(True, True),
        dist=stats.beta,
        arguments=lambda a, b: (a, b),
        mle=_beta_mle,
        moments=_beta_moments,
        support=FRACTIONS,
    ),
    "student": Family(
        names=("df", "loc", "scale"),
        positive=(True, False, True),
        dist=stats.t,
        arguments=lambda df, loc, scale: (df, loc, scale),
        mle=_student_mle,
        moments=_student_moments,
    ),
    "poisson": Family(
        names=("mean",),
        positive=(True,),
        dist=stats.poisson,
        arguments=lambda mean: (mean,),
        mle=_mean_only,
        moments=_mean_only,
        support=COUNTS,
    ),
}
