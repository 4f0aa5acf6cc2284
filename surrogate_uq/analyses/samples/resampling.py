"""The bootstrap of any statistic of a sample."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ...core import catalogue, plotting as plotting
from ...core.errors import require
from ...core.numeric import Array, Seed, as_sample, require_count
from ...core.results import OneFigure, in_words

_BATCH_VALUES = 2_000_000  # resampled values that are held at once
_LARGEST_FOR_BCA = 20_000  # values: the jackknife of BCa costs n², and its correction fades as 1 / √n
_SMALL_SAMPLE = 30  # the usual rule of thumb, below which a bootstrap's interval is too narrow


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(OneFigure):
    """A statistic of a sample, with its interval, its bias and its variance over resamples."""

    bias: float
    variance: float
    statistic: str  # its name
    _replicates: Array  # its value on each resample

    def sentence(self, name: str = "the sample", unit: str = "") -> str:
        return f"By bootstrap, the {self.statistic} of {name} is {in_words(self.figure)}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {self.statistic: {"estimate": self.figure, "bias": self.bias, "variance": self.variance}}

    def draw(self, ax: Any) -> None:
        ax.hist(self._replicates, 40, density=True, color=plotting.SKY)
        for end in self.interval:
            ax.axvline(end, color=plotting.RED, linestyle="--")
        ax.set(xlabel=plotting.literal(f"{self.statistic} of a resample"), ylabel="density")


def bootstrap(
    sample: Any, statistic: Callable[[Array], float] = np.mean, *, n_resamples: int = 4999, rng: Seed = None
) -> Bootstrap:
    """Return the bias, the variance and an interval for a ``statistic`` of independent values.

    The interval is Efron's bias-corrected and accelerated one (BCa), or for a very large sample the percentile one.

    Parameters
    ----------
    sample : array (n,)
    statistic : function of an array
    n_resamples : int
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Bootstrap
        With ``estimate``, ``interval``, ``bias`` and ``variance``.

    References
    ----------
    Iooss, *Propagation des incertitudes et inférence d'événements rares*, course slides, Polytech Nice Sophia, 2025;
    the annex on the bootstrap.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(10, 1, 500)
    >>> round(uq.bootstrap(y, np.mean, rng=0).variance * len(y), 1)
    1.0
    """
    x = as_sample(sample, 5)
    generator = np.random.default_rng(rng)
    require_count("n_resamples", n_resamples, 100)
    value = statistic(x)
    require(np.ndim(value) == 0 and np.isfinite(value), f"the statistic must return one finite number; got {value!r}.")

    method = "BCa" if len(x) <= _LARGEST_FOR_BCA else "percentile"
    batch = max(_BATCH_VALUES // len(x), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a degenerate BCa interval is handled below
        found = stats.bootstrap((x,), statistic, n_resamples=n_resamples, method=method, batch=batch, rng=generator)
    replicates = found.bootstrap_distribution
    require(
        np.isfinite(replicates).all(), "the statistic is not finite on some resamples, so it cannot be bootstrapped."
    )

    notes = []
    low, high = found.confidence_interval
    if not np.isfinite([low, high]).all():
        low, high = np.quantile(replicates, [0.025, 0.975])
        notes.append(catalogue.PERCENTILE_INTERVAL())
    if value <= replicates.min() or value >= replicates.max():  # as for a maximum, which no resample can exceed
        notes.append(catalogue.BOOTSTRAP_FAILS())
    if len(x) < _SMALL_SAMPLE:
        notes.append(catalogue.SMALL_BOOTSTRAP(count=len(x)))
    name = getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
    return Bootstrap(
        estimate=float(value),
        interval=(float(low), float(high)),
        bias=float(replicates.mean() - value),
        variance=float(found.standard_error**2),
        statistic=name,
        _replicates=replicates,
        warnings=notes,
    )
