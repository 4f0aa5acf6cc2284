"""Independent streams of points, and the errors that follow from comparing them."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from ..core.errors import require
from ..core.numeric import Array, require_count
from .model import Model

REPLICATES = 16


def jackknife(sums: Array, figures: Callable[[Array], Array]) -> tuple[Array, Array]:
    """``figures`` of the pooled sums (replicates, k), and their 95 % half-widths from leaving out each replicate."""
    count, total = len(sums), sums.sum(axis=0)
    with np.errstate(all="ignore"):
        values = figures(np.column_stack([total, (total - sums).T]))
    return values[:, 0], stats.t.ppf(0.975, count - 1) * np.sqrt(count - 1) * values[:, 1:].std(axis=1)


def sample_size(model: Model, n: int | None, default: int, cost: str, least: int = 2 * REPLICATES) -> int:
    """A real simulator is never given the default, which is meant for a surrogate."""
    require(
        n is not None or not model.costly,
        f"on a simulator this analysis costs {cost} runs. Give n, or fit a surrogate and analyse that.",
    )
    require_count("n", default if n is None else n, least)
    return default if n is None else n
