"""Points from scrambled Sobol' sequences, in the unit cube or standard normal."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from .numeric import Array, Seed

_HALF_STEP = 2.0**-31  # of the sequence's grid, whose 0 has no normal score


def uniform_stream(d: int, rng: Seed) -> Callable[[int], Array]:
    """A function that gives the sequence's next n points."""
    engine = qmc.Sobol(d, rng=rng)

    def following(n: int) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return engine.random(n) + _HALF_STEP

    return following


def normal_stream(d: int, rng: Seed, method: str = "qmc") -> Callable[[int], Array]:
    """Likewise for standard normal points, which are independent for the method "mc"."""
    if method == "mc":
        generator = np.random.default_rng(rng)
        return lambda n: generator.standard_normal((n, d))
    following = uniform_stream(d, rng)
    return lambda n: special.ndtri(following(n))
