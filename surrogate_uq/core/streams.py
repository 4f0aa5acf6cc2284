"""Points from scrambled Sobol' sequences, in the unit cube or standard normal."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from .numeric import Array, Seed

# SciPy's points are multiples of 2⁻³⁰. Half a step moves them off 0, whose normal quantile is infinite.
_HALF_STEP = 2.0**-31


def uniform_stream(d: int, rng: Seed) -> Callable[[int], Array]:
    """Return a function that gives the next n points of a sequence in the unit cube, as (n, d)."""
    engine = qmc.Sobol(d, rng=rng)

    def following(n: int) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # SciPy would have n be a power of 2
            return engine.random(n) + _HALF_STEP

    return following


def normal_stream(d: int, rng: Seed, method: str = "qmc") -> Callable[[int], Array]:
    """Return a function that gives the next n standard normal points, as (n, d).

    They follow a Sobol' sequence for the method "qmc", and are independent draws for "mc".
    """
    if method == "mc":
        generator = np.random.default_rng(rng)
        return lambda n: generator.standard_normal((n, d))
    following = uniform_stream(d, rng)
    return lambda n: special.ndtri(following(n))
