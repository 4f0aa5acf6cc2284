"""The one optimiser of kriging's hyperparameters: L-BFGS-B, on a vector of named and bounded parameters.

It has two clients, which bring their own costs and stopping rules:

- ``likelihood.py`` fits values alone. Its cost is the restricted likelihood with priors, and has an exact gradient.
- ``gradients.py`` fits values and derivatives. Its cost is the plain likelihood of another covariance matrix, with six
  parameters. No formula for its gradient is written, so that is taken by finite differences.

Giving either one the other's cost or stopping rule would change the fits that it finds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ...core.numeric import Array

_STALL_ITERATIONS = 3  # the progress of a search is judged over this many


class Parameter(NamedTuple):
    """A number, or an array of numbers with the same bounds, that the optimiser may change."""

    start: Array | float
    low: float
    high: float


class ParameterVector:
    """Named parameters laid end to end, as the one vector of p numbers that an optimiser takes.

    Attributes
    ----------
    start : array (p,)
        The starting values, moved inside their bounds.
    bounds : array (p, 2)
        The lowest and the highest value of each entry.
    """

    def __init__(self, parameters: dict[str, Parameter]) -> None:
        self._places: dict[str, slice] = {}
        starts: list[float] = []
        bounds = []
        for name, parameter in parameters.items():
            values = np.ravel(parameter.start)
            self._places[name] = slice(len(starts), len(starts) + len(values))
            starts.extend(values)
            bounds += [(parameter.low, parameter.high)] * len(values)
        self.bounds = np.array(bounds, float)
        self.start = np.clip(starts, self.bounds[:, 0], self.bounds[:, 1])

    def split(self, x: Array) -> dict[str, Array]:
        """Return each parameter's entries of the vector ``x``, by name. A single number has shape (1,)."""
        return {name: x[place] for name, place in self._places.items()}

    def join(self, values: dict[str, Any]) -> Array:
        """Return the vector, shape (p,), that holds these values by name. Names that it lacks are ignored."""
        x = np.empty(len(self.start))
        for name, place in self._places.items():
            x[place] = values[name]
        return x


def minimise(
    cost: Callable[[Array], Any],
    vector: ParameterVector,
    units: Array,
    options: dict[str, float],
    *,
    has_gradient: bool,
    tolerance: float | None = None,
) -> tuple[Array, float]:
    """Return the local minimum of ``cost`` that L-BFGS-B reaches from the vector's start, and the cost there.

    Parameters
    ----------
    cost : function of an array (p,)
        It returns the cost or, with ``has_gradient``, the cost and its gradient.
    vector : ParameterVector
    units : array (p,)
        The optimiser works on each entry divided by its unit. Good units even out the cost's curvature.
    options : dict
        SciPy's options for L-BFGS-B.
    has_gradient : bool
        Without it, SciPy takes finite differences.
    tolerance : float, optional
        Stop early once the last few iterations have lowered the cost by less than this each, on average.
    """
    history: list[float] = []

    def scaled_cost(scaled: Array) -> Any:
        if not has_gradient:
            return cost(scaled * units)
        value, gradient = cost(scaled * units)
        return value, gradient * units

    def stop_when_stalled(intermediate_result: Any) -> None:  # SciPy goes by the name of this argument
        history.append(intermediate_result.fun)
        if tolerance is None or len(history) <= _STALL_ITERATIONS + 1:
            return
        progress = history[-1 - _STALL_ITERATIONS] - history[-1]
        if progress < _STALL_ITERATIONS * tolerance:
            raise StopIteration

    best = optimize.minimize(
        scaled_cost,
        vector.start / units,
        jac=has_gradient,
        method="L-BFGS-B",
        bounds=vector.bounds / units[:, None],
        callback=stop_when_stalled,
        options=options,
    )
    return best.x * units, float(best.fun)
