"""Quantiles beyond the sample, from the laws of extreme values (Coles 2001, chapters 3, 4 and 9).

The tail is fitted by Bayes' rule with flat priors, so that the interval holds the uncertainty of its shape ξ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core import catalogue, plotting as plotting
from ...core.errors import require, require_choice
from ...core.metropolis import Chains, metropolis
from ...core.notes import Note
from ...core.numeric import Array, Seed, as_sample, require_count, require_fraction
from ...core.results import Estimate, OneFigure, in_words, listed, percent

# These limits are rules of thumb, with no derivation.
LEAST_RUNS = 100  # for the default threshold or blocks
_LEAST_POINTS = 15  # peaks or maxima
_LEAST_SHAPE = -1.2  # with the next, the range of the prior of ξ
_MOST_SHAPE = 2
_FAR_EXTRAPOLATION = 0.01  # the number of values that the sample is expected to have beyond the quantile
_MOST_R_HAT = 1.15  # Gelman and Rubin's ratio, above which the chains disagree
_LEAST_DISTINCT = 0.8  # the share of the largest values that must differ, as a continuous law's do
_STEPS = 300  # of each Markov chain, after its warm-up

# These give the chains a start, from laws with ξ = 0.
_EXPONENTIAL_MEDIAN = 0.7  # log 2, in units of the scale
_GUMBEL_QUARTILE_RANGE = 1.57  # log log 4 − log log (4 / 3), in units of the scale
_GUMBEL_LOCATION_LEVEL = 0.37  # 1 / e, the probability below the location


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExtremeQuantile(OneFigure):
    """A far quantile, with the tail that was fitted to find it.

    ``shape`` is the extreme-value index ξ. ``tail`` is "bounded (Weibull)" if ξ is negative, "heavy (Fréchet)" if it is
    positive, and "exponential (Gumbel)" if it may be 0. ``n_used`` counts the peaks or the maxima.
    """

    probability: float
    method: str
    shape: Estimate
    tail: str
    n_used: int
    _curve: Array  # rows of (tail probability, low, median, high)
    _observed: Array  # rows of (tail probability, value)

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        value = in_words(self.figure, unit)
        return (
            f"By extreme-value theory, the {percent(self.probability)} quantile of {name} is {value}; "
            f"the tail is {self.tail}."
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        shown = {"quantile": self.figure, "shape ξ": self.shape, "values used": self.n_used}
        return listed(shown)

    def draw(self, ax: Any) -> None:
        tail, low, median, high = self._curve.T
        plotting.band(ax, 1 / tail, median, low, high, "fitted tail")
        observed_tail, observed = self._observed.T
        ax.plot(1 / observed_tail, observed, "o", color="black", markersize=3, label="runs")
        ax.set(xscale="log", xlabel="exceeded once in this many", ylabel="output")
        ax.legend(frameon=False)


def check_options(probability: float, method: str, threshold: float | None, block: int | None) -> None:
    """Refuse arguments of ``extreme_quantile`` that are wrong whatever the sample."""
    require_fraction("probability", probability)
    require_choice("method", method, ["pot", "gev"])
    misplaced = block if method == "pot" else threshold
    require(misplaced is None, "threshold goes with method='pot', and block with 'gev'.")
    if block is not None:
        require_count("block", block)


def extreme_quantile(
    y: Any,
    probability: float,
    *,
    method: str = "pot",
    threshold: float | None = None,
    block: int | None = None,
    rng: Seed = 0,
) -> ExtremeQuantile:
    """Return a far quantile of independent runs, from the lower tail if the probability is under one half.

    The estimate and interval are the posterior's median and quantiles, under flat priors.

    Parameters
    ----------
    y : array (n,)
        Outputs of independent runs.
    probability : float
    method : "pot" (generalised Pareto, on peaks over a threshold) or "gev" (on block maxima)
    threshold : float, optional
        By default passed by 3√n values, at most a fifth of them.
    block : int, optional
        Values in each block, √n / 2 by default.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ExtremeQuantile
        With ``estimate`` and ``interval``.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(10, 1, 500)
    >>> round(uq.extreme_quantile(y, 0.999, rng=0).estimate)
    13
    """
    check_options(probability, method, threshold, block)
    if threshold is None and block is None:
        sample = as_sample(y, LEAST_RUNS, "y")
    else:
        sample = as_sample(y, _LEAST_POINTS, "y")
    generator = np.random.default_rng(rng)
    require(np.ptp(sample) > 0, "all the values are equal, so there is no tail.")
    n = len(sample)
    tail = min(probability, 1 - probability)

    # The fit is to the upper tail of scaled values. A negative scale turns the lower tail into that.
    centre = np.median(sample)
    scale = np.ptp(sample)
    if probability < 0.5:
        scale = -scale
    scaled = (sample - centre) / scale
    if method == "gev":
        fit = _fit_block_maxima(scaled, block, generator)
    elif threshold is None:
        fit = _fit_peaks(scaled, _default_threshold(scaled), generator)
    else:
        fit = _fit_peaks(scaled, (threshold - centre) / scale, generator)
    require(tail <= fit.reach, f"the {percent(probability)} quantile is not in the fitted tail. Use quantile_interval.")

    def low_median_high(tail: float) -> Array:
        return np.sort(centre + scale * np.quantile(fit.quantiles(tail), [0.025, 0.5, 0.975]))

    low, median, high = low_median_high(tail).tolist()
    shape_low, shape_median, shape_high = np.quantile(fit.chains.pooled[:, 0], [0.025, 0.5, 0.975])
    shape = Estimate(shape_median, (shape_low, shape_high))

    plotted_tails = np.geomspace(fit.reach, min(tail, 1 / n), 30)
    plotted_ranks = np.unique(np.geomspace(1, max(fit.reach * n, 1), 60).astype(int))  # from the most extreme
    return ExtremeQuantile(
        estimate=median,
        interval=(low, high),
        probability=probability,
        method=method,
        shape=shape,
        tail=_kind_of_tail(shape),
        n_used=fit.n_used,
        _curve=np.array([[p, *low_median_high(p)] for p in plotted_tails]),
        _observed=np.column_stack([plotted_ranks / (n + 1), centre + scale * np.sort(scaled)[-plotted_ranks]]),
        warnings=_notes(fit, scaled, tail),
    )


class _TailFit(NamedTuple):
    """The posterior of an upper tail."""

    chains: Chains  # whose first parameter is the shape ξ
    quantiles: Callable[[float], Array]  # a tail probability -> posterior draws of the value that is so often exceeded
    n_used: int  # peaks or maxima
    reach: float  # the largest tail probability that the fit is valid for


def _default_threshold(values: Array) -> float:
    """Return the level that 3√n of the values pass, or a fifth of them if that is fewer."""
    n = len(values)
    passing = int(min(n / 5, 3 * np.sqrt(n)))
    return np.sort(values)[-passing - 1]


def _fit_peaks(values: Array, threshold: float, rng: np.random.Generator) -> _TailFit:
    """Fit the generalised Pareto law to the excesses over a threshold."""
    n = len(values)
    excesses = values[values > threshold] - threshold
    k = len(excesses)
    require(
        k >= _LEAST_POINTS, f"only {k} values pass the threshold; {_LEAST_POINTS} are needed. Lower it, or add runs."
    )

    def log_posterior(parameters: Array) -> Array:
        shape, log_scale = np.split(parameters, 2, axis=1)
        reduced = _reduced(excesses / np.exp(log_scale), shape)
        return _log_prior(shape[:, 0]) - np.sum(log_scale + (1 + shape) * reduced, axis=1)

    start = np.array([0.05, np.log(np.median(excesses) / _EXPONENTIAL_MEDIAN)])
    chains = metropolis(log_posterior, start, np.ones(2) / np.sqrt(k), rng, _STEPS)
    shape, log_scale = chains.pooled.T
    passing_probability = rng.beta(k + 1, n - k, len(shape))  # of the threshold, which is uncertain too

    def quantiles(tail: float) -> Array:  # the Box-Cox transform of x is (x ** ξ − 1) / ξ
        return threshold + np.exp(log_scale) * special.boxcox(passing_probability / tail, shape)

    return _TailFit(chains, quantiles, n_used=k, reach=k / n)


def _fit_block_maxima(values: Array, block: int | None, rng: np.random.Generator) -> _TailFit:
    """Fit the generalised extreme-value law to the maxima of random blocks of the values."""
    n = len(values)
    if block is None:
        block = int(np.sqrt(n) / 2)
    k = n // block
    require(
        k >= _LEAST_POINTS,
        f"blocks of {block} give only {k} maxima; {_LEAST_POINTS} are needed. Shorten them, or add runs.",
    )
    maxima = np.array([part.max() for part in np.array_split(rng.permutation(values), k)])
    lower_quartile, upper_quartile = np.quantile(maxima, [0.25, 0.75])
    rough_scale = (upper_quartile - lower_quartile) / _GUMBEL_QUARTILE_RANGE
    require(rough_scale > 0, "most block maxima are equal, so the tail cannot be fitted.")

    def log_posterior(parameters: Array) -> Array:
        shape, log_scale, location = np.split(parameters, 3, axis=1)
        reduced = _reduced((maxima - location) / np.exp(log_scale), shape)
        return _log_prior(shape[:, 0]) - np.sum(log_scale + (1 + shape) * reduced + np.exp(-reduced), axis=1)

    start = np.array([0.0, np.log(rough_scale), np.quantile(maxima, _GUMBEL_LOCATION_LEVEL)])
    chains = metropolis(log_posterior, start, np.array([0.5, 1, rough_scale]) / np.sqrt(k), rng, _STEPS)
    shape, log_scale, location = chains.pooled.T

    def quantiles(tail: float) -> Array:  # a maximum of n / k values has the law F(x) ** (n / k)
        return location + np.exp(log_scale) * special.boxcox(-k / (n * np.log1p(-tail)), shape)

    return _TailFit(chains, quantiles, n_used=k, reach=min(2 / block, 0.5))


def _reduced(z: Array, shape: Array) -> Array:
    """Return log(1 + ξ z) / ξ, or z where ξ is 0. This is minus the log survival of the generalised Pareto law."""
    is_zero = shape == 0
    return np.where(is_zero, z, np.log1p(shape * z) / np.where(is_zero, 1, shape))


def _log_prior(shape: Array) -> Array:
    """Return the logarithm of the flat prior of ξ, up to a constant."""
    return np.where((shape > _LEAST_SHAPE) & (shape < _MOST_SHAPE), 0.0, -np.inf)


def _kind_of_tail(shape: Estimate) -> str:
    """Name the tail by the sign of ξ, where its interval leaves no question of that."""
    low, high = shape.interval
    if high < 0:
        return "bounded (Weibull)"
    if low > 0:
        return "heavy (Fréchet)"
    return "exponential (Gumbel)"


def _notes(fit: _TailFit, values: Array, tail: float) -> list[Note]:
    """Warn of a quantile far beyond the sample, and of a fit that did not converge or rests on tied values."""
    notes = []
    expected_beyond = tail * len(values)
    if expected_beyond < _FAR_EXTRAPOLATION:
        notes.append(catalogue.FAR_EXTRAPOLATION(factor=1 / expected_beyond))
    largest = np.sort(values)[-fit.n_used :]
    has_many_ties = len(np.unique(largest)) < _LEAST_DISTINCT * fit.n_used
    if fit.chains.r_hat.max() > _MOST_R_HAT or has_many_ties:
        notes.append(catalogue.POOR_TAIL_FIT())
    return notes
