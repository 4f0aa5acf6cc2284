"""The output's distribution, by Monte Carlo or randomised quasi-Monte Carlo.

``number`` and ``curves`` make the estimates, with the sampling error and the surrogate's. ``bounds`` then widens them
for what the surrogate cannot know.
"""

from collections.abc import Sequence

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Seed, require_fraction
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..posterior.adapter import ModelLike
from ..posterior.curve import CurvePosterior, posterior_of
from ..posterior.suspects import other_reading
from .bounds import Distribution, with_law_error, with_manski_bounds, with_other_reading
from .curve_result import CurvePropagation
from .curves import curve_propagation
from .number import number_propagation
from .result import Propagation


def check_options(quantiles: Sequence[float], method: str, precision: float | None) -> None:
    """Refuse arguments of ``propagate`` that are out of range."""
    require_choice("method", method, ["qmc", "mc"])
    for p in quantiles:
        require_fraction("each quantile", p)
    if precision is not None:
        require_fraction("precision", precision)


def propagate(
    model: ModelLike,
    inputs: Inputs,
    *,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    n: int | None = None,
    method: str = "qmc",
    precision: float | None = None,
    rng: Seed = None,
) -> Propagation | CurvePropagation:
    """The mean, standard deviation, skewness, quantiles and distribution of the output, in ``n`` calls.

    The intervals include the sampling error and, for a model that gives a standard deviation, its own.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    quantiles : list of float
    n : int, optional
        By default 2¹⁸; less on a rough surrogate, and more for extreme quantiles. With ``precision`` it is a ceiling,
        by default 2²⁴.
    method : "qmc" (scrambled Sobol') or "mc"
    precision : float, optional
        Stop once the sampling half-width of the mean is this share of the mean.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Propagation
        With ``mean``, ``std``, ``skewness``, ``quantiles``, ``histogram`` and ``cdf``. For a ``FieldSurrogate`` the
        mean, the deviation and the quantiles have a value at each position.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> round(uq.propagate(lambda X: X.sum(axis=1), inputs, rng=0).std.estimate, 2)
    5.0
    """
    generator = np.random.default_rng(rng)
    levels = np.ravel(quantiles).tolist()
    check_options(levels, method, precision)

    def analyse(reading: ModelLike) -> Distribution:
        """Return the distribution for the model with its suspect runs left out, or for the one that has them."""
        posterior = posterior_of(reading, inputs)
        found: Distribution
        if isinstance(posterior, CurvePosterior):
            require(precision is None, "precision is for an output that is one number. Give n instead.")
            with one_blas_thread():
                found = curve_propagation(posterior, levels, n, method, generator)
        else:
            found = number_propagation(posterior, levels, n, method, precision, generator)
        with one_blas_thread():
            found = with_law_error(found, posterior)
            return with_manski_bounds(found, posterior)

    result = analyse(model)
    with_suspects = other_reading(model, inputs)
    if with_suspects is None:
        return result
    return with_other_reading(result, analyse(with_suspects), posterior_of(model, inputs))
