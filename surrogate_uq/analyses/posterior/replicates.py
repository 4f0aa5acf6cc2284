"""Independent streams of points, and the errors that follow from comparing them."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from ...core.errors import require
from ...core.numeric import Array, require_count
from .curve import FieldModel
from .number import Model

REPLICATES = 16
_MOST_CURVES = 2**14


def jackknife(sums: Array, figures: Callable[[Array], Array]) -> tuple[Array, Array]:
    """``figures`` of the pooled sums (replicates, ...), and their 95 % half-widths from leaving out each replicate.

    ``figures`` takes and gives arrays whose last axis lists the cases.
    """
    count, total = len(sums), sums.sum(axis=0)
    with np.errstate(all="ignore"):
        values = figures(np.moveaxis(np.concatenate([total[None], total - sums]), 0, -1))
    return values[..., 0], stats.t.ppf(0.975, count - 1) * np.sqrt(count - 1) * values[..., 1:].std(axis=-1)


def sample_size(
    model: Model | FieldModel, n: int | None, default: int, calls: int = 1, least: int = 2 * REPLICATES
) -> int:
    """For an analysis that makes ``calls`` for each point. A real simulator is never given the default."""
    if isinstance(model, FieldModel):
        default = model.affordable(min(default, _MOST_CURVES), calls)
    else:
        require(
            n is not None or not model.costly,
            f"on a simulator this analysis costs {f'{calls} ' * (calls > 1)}n runs. Give n, or fit a surrogate and "
            "analyse that.",
        )
    require_count("n", default if n is None else n, least)
    return default if n is None else n
