"""Space-filling designs, in probability space or on a truncated box.

A *design* is a set of points at which to run the simulator. It is made in the unit cube, and then mapped to the inputs.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..core.errors import require, require_choice
from ..core.numeric import Array, Seed, require_count
from ..inputs.joint import Inputs, require_inputs

MOST_ANNEALED = 5000  # annealing holds an n × n matrix
_BOX_TAIL = 1e-4  # the probability that the box cuts off at an unbounded end

# These decide which earlier runs can be part of a design. They are matters of judgement.
_POINTS_PER_SLICE = 4  # of an input's range
_FEWEST_SLICES = 2
_MOST_SLICES = 12
_RAREST_DRAW = 0.01  # the chance that a design has a run so far out in one tail

# A method returns n new points in the unit cube, shape (n, d), given the old ones, shape (m, d).
Method = Callable[[int, Array, np.random.Generator], Array]


def _latin_hypercube(n: int, old: Array, rng: np.random.Generator, centred: bool = False) -> Array:
    """Cut each input into ``n + len(old)`` equal strata, and put the new points in strata that are still empty."""
    total = n + len(old)
    columns = []
    for values in old.T:
        taken = np.minimum(values * total, total - 1).astype(int)
        empty = np.setdiff1d(np.arange(total), taken)
        strata = rng.permutation(empty)[:n]
        offsets = 0.5 if centred else rng.random(n)
        columns.append((strata + offsets) / total)
    return np.column_stack(columns)


def _maximin(n: int, old: Array, rng: np.random.Generator) -> Array:
    """Return a Latin hypercube whose points are far from each other, and from the old ones."""
    from .annealing import spread_out

    require(
        n + len(old) <= MOST_ANNEALED,
        f"a maximin design is limited to {MOST_ANNEALED} points. Use the method 'lhs' or 'sobol' for {n + len(old)}.",
    )
    points = np.vstack([old, _latin_hypercube(n, old, rng, centred=True)])
    return spread_out(points, len(old), rng)[len(old) :]


def _low_discrepancy(engine: Any, n: int, old: Array, rng: np.random.Generator) -> Array:
    """Return the points of a scrambled sequence that come after its first ``len(old)``."""
    m, d = old.shape
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # Sobol' points are best in powers of two
        return engine(d, rng=rng).random(m + n)[m:]


def _random(n: int, old: Array, rng: np.random.Generator) -> Array:
    """Return the independent uniform points that come after the first ``len(old)`` of the generator."""
    m, d = old.shape
    return rng.random((m + n, d))[m:]


METHODS: dict[str, Method] = {
    "maximin": _maximin,
    "lhs": _latin_hypercube,
    "sobol": partial(_low_discrepancy, qmc.Sobol),
    "halton": partial(_low_discrepancy, qmc.Halton),
    "random": _random,
}


def _box(inputs: Inputs) -> tuple[Array, Array]:
    """Return the lower and the upper corner of the inputs' support, with each unbounded end cut at a far quantile."""
    lows = []
    highs = []
    for law in inputs.laws.values():
        low, high = law.support()
        if not np.isfinite(low):
            low = law.ppf(_BOX_TAIL)
        if not np.isfinite(high):
            high = law.isf(_BOX_TAIL)
        if law.integer:  # so that rounding gives the end values as wide a share as the others
            low = low - 0.5
            high = high + 0.5
        lows.append(low)
        highs.append(high)
    return np.array(lows, float), np.array(highs, float)


def extend_design(
    inputs: Inputs, X: Any, n: int, *, method: str = "maximin", space: str = "probability", rng: Seed = None
) -> Array:
    """Return ``n`` further points, shape (n, d), that fill the gaps of the design ``X``.

    With the seed that made ``X``, the methods "sobol", "halton" and "random" continue their sequence.

    Parameters
    ----------
    inputs : Inputs
    X : array or DataFrame (m, d)
    n : int
    method : str
        As in ``make_design``.
    space : "probability" or "box"
        As in ``make_design``.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array (n, d)

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> uq.extend_design(inputs, uq.maximin_lhs(inputs, 10, rng=0), 5, rng=0).shape
    (5, 2)
    """
    require_inputs(inputs)
    require_count("the number of points", n)
    require_choice("design method", method, METHODS)
    require_choice("design space", space, ["probability", "box"])
    X = inputs.points(X)
    generator = np.random.default_rng(rng)
    if inputs.varying is not inputs:  # some inputs are constants
        points = extend_design(inputs.varying, X[:, inputs.random], n, method=method, space=space, rng=generator)
        return inputs.with_constants(points)
    fill_cube = METHODS[method]
    if space == "probability":
        return inputs.from_uniform(fill_cube(n, inputs.to_uniform(X), generator))

    low, high = _box(inputs)
    old = np.clip((X - low) / (high - low), 0, 1)
    points = low + (high - low) * fill_cube(n, old, generator)
    for column, law in enumerate(inputs.laws.values()):
        if law.discrete:  # round to the nearest value that the law can take
            nodes, weights = law.quadrature
            possible = np.unique(nodes[weights > 0])
            midpoints = (possible[1:] + possible[:-1]) / 2
            points[:, column] = possible[np.searchsorted(midpoints, points[:, column])]
    return points


def fitting_rows(inputs: Inputs, X: Array, n: int, space: str) -> list[int]:
    """Return the rows of the earlier points ``X`` that can be part of a design of ``n`` points for these inputs.

    The points may have been made for other laws. Each input's range is cut into slices, and the rows are taken in
    turn, so long as they put no more points in any slice than the design should have there.
    """
    rows = _possible_rows(inputs, X)
    U = _in_unit_cube(inputs, X[rows], space)

    # For each row and varying input: the slice that it falls in, and that slice's probability.
    slice_count = int(np.clip(n // _POINTS_PER_SLICE, _FEWEST_SLICES, _MOST_SLICES))
    slices = np.clip(U * slice_count, 0, slice_count - 1).astype(int)
    probabilities = np.full(U.shape, 1 / slice_count)
    laws = list(inputs.varying.laws.values())
    for k, (column, law) in enumerate(zip(inputs.random, laws)):
        if law.discrete:  # each value is a slice of its own, with the law's probability in either space
            values = X[rows, column]
            _, slices[:, k] = np.unique(values, return_inverse=True)
            probabilities[:, k] = law.pdf(values)

    # The outer slices have no end, but a run that is far out in one is no draw of the law.
    is_discrete = np.array([law.discrete for law in laws])
    is_plausible = np.all(is_discrete | (np.minimum(U, 1 - U) >= _RAREST_DRAW / n), axis=1)

    kept: list[int] = []
    for row in np.flatnonzero(is_plausible).tolist():
        if len(kept) >= n:
            break
        occupants = np.sum(slices[kept] == slices[row], axis=0)
        if np.all(occupants < n * probabilities[row] - 1e-9):
            kept.append(row)
    return rows[kept].tolist()


def _possible_rows(inputs: Inputs, X: Array) -> Array:
    """Return the indices of the rows of ``X`` that are within the support of every input.

    A constant is judged by all the rows together. An input that was frozen within its earlier range spoils no row, and
    a constant whose value was changed spoils them all. The frozen input is taken to matter too little to spoil a run.
    """
    laws = list(inputs.laws.values())
    low, high = np.array([law.support() for law in laws]).T
    is_constant = np.array([law.constant for law in laws])
    is_within = (low <= X) & (high >= X)
    is_spanned = (X.min(axis=0, initial=np.inf) <= low) & (X.max(axis=0, initial=-np.inf) >= high)
    return np.flatnonzero(np.where(is_constant, is_spanned, is_within).all(axis=1))


def _in_unit_cube(inputs: Inputs, X: Array, space: str) -> Array:
    """Return the points in the unit cube in which a design is made, with a column for each input that varies."""
    varies = np.array([not law.constant for law in inputs.laws.values()])
    if space == "probability":
        return inputs.varying.to_uniform(X[:, varies])
    low, high = _box(inputs)
    return ((X - low) / (high - low + 1e-300))[:, varies]  # a constant's box has no width


def make_design(
    inputs: Inputs, n: int, *, method: str = "maximin", space: str = "probability", rng: Seed = None
) -> Array:
    """Return a design of ``n`` points in physical units, shape (n, d).

    Parameters
    ----------
    inputs : Inputs
    n : int
    method : "maximin", "lhs", "sobol", "halton" or "random"
    space : "probability" or "box"
        In probability space the points follow the joint law. On the box they are spread evenly over each input's
        support, cut at the 1e-4 quantile where it is unbounded, whatever the copula.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array (n, d)

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> uq.make_design(inputs, 16, method="sobol", rng=0).shape
    (16, 2)
    """
    require_inputs(inputs)
    return extend_design(inputs, np.empty((0, len(inputs))), n, method=method, space=space, rng=rng)


def maximin_lhs(inputs: Inputs, n: int, *, space: str = "probability", rng: Seed = None) -> Array:
    """Return a Latin hypercube of ``n`` points whose smallest distance is made large by annealing.

    Parameters
    ----------
    inputs : Inputs
    n : int
    space : "probability" or "box"
        As in ``make_design``.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    array (n, d)

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> np.sort(uq.maximin_lhs(inputs, 4, rng=0)[:, 0]).round(3).tolist()
    [0.125, 0.375, 0.625, 0.875]
    """
    return make_design(inputs, n, method="maximin", space=space, rng=rng)
