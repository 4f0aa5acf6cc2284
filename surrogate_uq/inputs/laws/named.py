"""The functions that build the named laws."""

from typing import Any

import numpy as np
from scipy import optimize, special, stats

from ...core.errors import require
from . import nonparametric
from .foreign import as_law
from .law import Law, open_ended
from .registry import family

__all__ = [
    "arcsine", "beta", "categorical", "constant", "empirical", "exponential", "gamma", "gumbel", "integer", "kde",
    "lognormal", "loguniform", "max_entropy", "measured_mean", "normal", "poisson", "student", "triangular",
    "truncate", "uniform", "weibull",
]  # fmt: skip

Number = float | None


def _only(given: dict[str, Any], *names: str) -> bool:
    """Whether exactly these parameters are given."""
    return {key for key, value in given.items() if value is not None} == set(names)


def _require_positive_mean(mean: Any) -> None:
    require(mean > 0, f"this law is positive, so mean must be too; got {mean:g}.")


def constant(value: float) -> Law:
    """An input that does not vary. It keeps its column, and an ``int`` reaches the simulator as one."""
    return as_law(value)


@family
def normal(mean: float, std: float) -> Any:
    """``mean, std``."""
    return stats.norm(mean, std)


@family
def uniform(low: float, high: float) -> Any:
    """``low, high``."""
    return stats.uniform(low, high - low)


@family
def triangular(low: float, mode: float, high: float) -> Any:
    """``low, mode, high``."""
    require(low <= mode <= high, f"mode ({mode:g}) must lie between low ({low:g}) and high ({high:g}).")
    return stats.triang((mode - low) / (high - low), low, high - low)


@family
def lognormal(*, mu_log: Any = None, sigma_log: Any = None, mean: Any = None, std: Any = None) -> Any:
    """``mu_log, sigma_log`` (of the natural logarithm), or ``mean, std`` (of the variable itself)."""
    given = dict(locals())
    if _only(given, "mean", "std"):
        _require_positive_mean(mean)
        variance = np.log1p((std / mean) ** 2)
        return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))
    if _only(given, "mu_log", "sigma_log"):
        require(abs(mu_log) < 700, f"mu_log is the mean of the logarithm and cannot be {mu_log:g}. Use mean and std.")
        return stats.lognorm(sigma_log, scale=np.exp(mu_log))


@family
def gumbel(*, loc: Any = None, scale: Any = None, mean: Any = None, std: Any = None) -> Any:
    """``loc, scale``, or ``mean, std``.

    The law of maxima.
    """
    given = dict(locals())
    if _only(given, "mean", "std"):
        scale = std * np.sqrt(6) / np.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    if _only(given, "loc", "scale"):
        return stats.gumbel_r(loc, scale)


@family
def weibull(*, shape: Any = None, scale: Any = None, mean: Any = None, std: Any = None) -> Any:
    """``shape, scale``, or ``mean, std``."""
    given = dict(locals())
    if _only(given, "mean", "std"):
        _require_positive_mean(mean)
        require(1e-5 < std / mean < 100, "a Weibull law needs std / mean between 1e-5 and 100.")
        # 1 + cv² = Γ(1 + 2/k) / Γ(1 + 1/k)²
        goal = np.log1p((std / mean) ** 2)

        def mismatch(k: float) -> float:
            return special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - goal

        shape = optimize.brentq(mismatch, 0.05, 1e6)  # these shapes span the ratios that are allowed
        return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
    if _only(given, "shape", "scale"):
        return stats.weibull_min(shape, scale=scale)


@family
def gamma(*, shape: Any = None, scale: Any = None, mean: Any = None, std: Any = None) -> Any:
    """``shape, scale``, or ``mean, std``."""
    given = dict(locals())
    if _only(given, "mean", "std"):
        _require_positive_mean(mean)
        return stats.gamma((mean / std) ** 2, scale=std**2 / mean)
    if _only(given, "shape", "scale"):
        return stats.gamma(shape, scale=scale)


@family
def beta(*, a: Any = None, b: Any = None, mean: Any = None, std: Any = None, low: float = 0, high: float = 1) -> Any:
    """``a, b``, or ``mean, std``; with ``low, high``, which default to 0 and 1."""
    given = {"a": a, "b": b, "mean": mean, "std": std}
    require(low < high, f"low ({low:g}) must be below high ({high:g}).")
    if _only(given, "mean", "std"):
        _require_possible_moments(low, high, mean, std)
        size = (mean - low) * (high - mean) / std**2 - 1  # a + b, by the method of moments
        a = size * (mean - low) / (high - low)
        b = size * (high - mean) / (high - low)
        return stats.beta(a, b, low, high - low)
    if _only(given, "a", "b"):
        return stats.beta(a, b, low, high - low)


def _require_possible_moments(low: float, high: float, mean: float, std: Number) -> None:
    """Refuse moments that no law within these bounds has (the Bhatia-Davis inequality)."""
    require(low < mean < high, f"mean ({mean:g}) must lie between low ({low:g}) and high ({high:g}).")
    largest = np.sqrt((mean - low) * (high - mean))
    require(std is None or std < largest, f"with these bounds and this mean, std must be below {largest:.6g}.")


@family
def exponential(*, mean: Any = None, rate: Any = None, scale: Any = None) -> Any:
    """``mean``, or ``rate``, or ``scale`` (the same as the mean)."""
    if sum(value is not None for value in (mean, rate, scale)) == 1:
        if rate:
            mean = 1 / rate
        elif scale:
            mean = scale
        _require_positive_mean(mean)
        return stats.expon(scale=mean)


@family
def loguniform(low: float, high: float) -> Any:
    """``low, high`` (of the variable itself)."""
    require(low > 0, f"a log-uniform law is positive, so low must be too; got {low:g}.")
    return stats.loguniform(low, high)


@family
def arcsine(low: float, high: float) -> Any:
    """``low, high``."""
    return stats.arcsine(low, high - low)


@family
def student(df: float, *, loc: Any = None, scale: Any = None, mean: Any = None, std: Any = None) -> Any:
    """``df`` with ``loc, scale`` (0 and 1 by default), or ``df`` with ``mean, std``."""
    if _only({"loc": loc, "scale": scale, "mean": mean, "std": std}, "mean", "std"):
        require(df > 2, f"with df = {df:g} there is no standard deviation. Give loc and scale.")
        return stats.t(df, mean, std * np.sqrt((df - 2) / df))
    if mean is None and std is None:
        return stats.t(df, loc or 0.0, scale or 1.0)


@family
def poisson(mean: Any = None, *, rate: Any = None) -> Any:
    """``mean``, or ``rate`` (the same thing)."""
    if (mean is None) != (rate is None):
        _require_positive_mean(rate or mean)
        return stats.poisson(rate or mean)


@family
def integer(low: float, high: float) -> Any:
    """``low, high``, both included."""
    require(low % 1 == 0 and high % 1 == 0, f"low and high must be whole numbers; got {low:g} and {high:g}.")
    return stats.randint(int(low), int(high) + 1)


@family
def categorical(levels: Any, probabilities: Any = None) -> Any:
    """``levels``, and optionally their ``probabilities``, which are equal by default.

    Levels are texts or numbers, with no order. An array holds a level's index; everything else holds its label.
    """
    masses = np.array(probabilities or [1 / len(levels)] * len(levels))
    require(len(masses) == len(levels), f"there are {len(levels)} levels but {len(masses)} probabilities.")
    require(np.all(masses > 0), "each probability must be positive. Leave out a level that cannot occur.")
    require(abs(masses.sum() - 1) < 1e-6, f"the probabilities add up to {masses.sum():.7g}, not 1.")
    return nonparametric.Levels(masses / masses.sum())


@family
def empirical(sample: Any) -> Any:
    """``sample``.

    Each measurement with equal probability, and nothing else.
    """
    require(np.ptp(sample) > 0, "all the measurements are equal, so there is no law to learn.")
    return nonparametric.Empirical(np.array(sample))


@family
def kde(sample: Any, *, bandwidth: Number = None, low: float = -np.inf, high: float = np.inf) -> Any:
    """``sample``, and optionally ``bandwidth`` (Silverman's by default), ``low`` and ``high``."""
    sample = np.array(sample)
    require(np.ptp(sample) > 0, "all the measurements are equal, so there is no law to learn.")
    outside = sample[(sample < low) | (sample > high)]
    require(not len(outside), f"{len(outside)} measurement(s) lie outside [{low:g}, {high:g}], such as {outside[:1]}.")
    bandwidth = bandwidth or nonparametric.silverman_factor(len(sample), 1) * sample.std(ddof=1)
    return nonparametric.KernelDensity(sample, bandwidth, low, high)


@family
def measured_mean(sample: Any) -> Any:
    """``sample``.

    A fixed quantity measured repeatedly (the GUM's type A): Student's law at the mean, with scale s / √n.
    """
    require(
        np.ptp(sample) > 0, "all the measurements are equal. Use a uniform law as wide as the instrument's resolution."
    )
    return stats.t(len(sample) - 1, np.mean(sample), stats.sem(sample))


@family
def max_entropy(*, low: Number = None, high: Number = None, mean: Number = None, std: Number = None) -> Any:
    """``low, high``; ``mean`` with a bound (a lone positive mean implies ``low = 0``); ``mean, std``; or all four.

    The least committal law that agrees with what is known.
    """
    if mean is None:
        if low is None or high is None or std is not None:
            return None
        return stats.uniform(low, high - low)
    if low is None and high is None:
        if std is not None:
            return stats.norm(mean, std)
        _require_positive_mean(mean)
        low = 0.0
    low, high = open_ended(low, high)
    _require_possible_moments(low, high, mean, std)
    room = min(mean - low, high - mean)  # which is the exponential law's deviation, the largest with one bound
    if np.isinf(high - low):
        require(
            std is None or std <= room, f"with one bound, no maximum-entropy law has std above {room:g}. Give both."
        )
        if np.isinf(high) and std in (None, room):
            return stats.expon(low, room)
    return nonparametric.BoundedMaxEntropy(low, high, mean, std)


@family
def _tabulated(
    quantiles: Any, discrete: bool = False, scores: Any = None, misplaced: Number = None, error: Number = None
) -> Any:
    """``quantiles``, at normal ``scores`` that are by default evenly spaced from -8 to 8.

    A posterior's law records the share of its mass that is ``misplaced``, for a failure analysis to warn of; and its
    standard ``error``, in deviations, for intervals to include.
    """
    return nonparametric.Tabulated(
        np.array(quantiles), np.array(scores or np.linspace(-8, 8, len(quantiles))), discrete
    )


def truncate(law: Any, low: Number = None, high: Number = None) -> Law:
    """Any law, SciPy's and chaospy's included, conditioned on ``low <= x <= high``."""
    return as_law(law).truncate(low, high)
