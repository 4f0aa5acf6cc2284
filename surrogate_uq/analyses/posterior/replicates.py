"""The size of a sample, and its sampling error from comparing replicates, which are independent streams of points."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from ...core.errors import require
from ...core.numeric import Array, require_count
from .protocol import Posterior

REPLICATES = 16


def student_factor(count: int) -> float:
    """Return how many standard errors make a 95 % half-width, when that error is estimated from ``count`` values."""
    return stats.t.ppf(0.975, count - 1)


def jackknife_half_widths(left_out: Array, axis: int) -> Array:
    """Return 95 % half-widths from the values that figures take when each group along ``axis`` is left out in turn.

    For g groups, the jackknife's standard error is √(g − 1) times the standard deviation of those values.
    """
    count = left_out.shape[axis]
    return student_factor(count) * np.sqrt(count - 1) * left_out.std(axis=axis)


def jackknife(sums: Array, figures: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the ``figures`` of the pooled ``sums`` (replicates, ...), and their 95 % half-widths.

    ``figures`` takes and gives arrays whose last axis lists the cases: all the replicates, then all but each one.
    """
    total = sums.sum(axis=0)
    cases = np.concatenate([total[None], total - sums])
    with np.errstate(all="ignore"):
        values = figures(np.moveaxis(cases, 0, -1))
    return values[..., 0], jackknife_half_widths(values[..., 1:], axis=-1)


def sample_size(posterior: Posterior, n: int | None, default: int, calls: int = 1, least: int = 2 * REPLICATES) -> int:
    """Return the user's ``n`` or else what is affordable of the ``default``, where each point takes ``calls`` calls.

    A real simulator is never given the default.
    """
    if n is None:
        cost = f"{calls} n" if calls > 1 else "n"
        require(
            not posterior.costly,
            f"on a simulator this analysis costs {cost} runs. Give n, or fit a surrogate and analyse that.",
        )
        n = posterior.affordable(default, calls)
    require_count("n", n, least)
    return n
