"""Space-filling designs, in probability space or on a truncated box."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..core.errors import require, require_choice
from ..core.numeric import Array, Seed, require_count
from ..inputs.joint import Inputs, require_inputs

MOST_ANNEALED = 5000  # annealing holds an n × n matrix
_BOX_TAIL = 1e-4
_RAREST_DRAW = 0.01  # the chance that a design has a run so far out in one tail


def _latin(n: int, old: Array, rng: np.random.Generator, centred: bool = False) -> Array:
    """``n`` points in the strata, of ``n + len(old)`` per input, that the old points leave empty."""
    total = n + len(old)
    columns = []
    for taken in old.T:
        empty = np.setdiff1d(np.arange(total), np.minimum(taken * total, total - 1).astype(int))
        columns.append((rng.permutation(empty)[:n] + (0.5 if centred else rng.random(n))) / total)
    return np.column_stack(columns)


def _maximin(n: int, old: Array, rng: np.random.Generator) -> Array:
    from .annealing import spread_out

    require(
        n + len(old) <= MOST_ANNEALED,
        f"a maximin design is limited to {MOST_ANNEALED} points. Use the method 'lhs' or 'sobol' for {n + len(old)}.",
    )
    return spread_out(np.vstack([old, _latin(n, old, rng, centred=True)]), len(old), rng)[len(old) :]


def _sequence(engine: Any) -> Callable[[int, Array, np.random.Generator], Array]:
    def following(n: int, old: Array, rng: np.random.Generator) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return engine(old.shape[1], rng=rng).random(len(old) + n)[len(old) :]

    return following


METHODS: dict[str, Callable[[int, Array, np.random.Generator], Array]] = {
    "maximin": _maximin,
    "lhs": _latin,
    "sobol": _sequence(qmc.Sobol),
    "halton": _sequence(qmc.Halton),
    "random": lambda n, old, rng: rng.random((len(old) + n, old.shape[1]))[len(old) :],
}


def _box(inputs: Inputs) -> tuple[Array, Array]:
    """Each input's support, an unbounded end cut at its far quantile; integers get half a unit more each side."""
    ends = []
    for law in inputs.laws.values():
        (low, high), margin = law.support(), 0.5 * law.integer
        low, high = low if np.isfinite(low) else law.ppf(_BOX_TAIL), high if np.isfinite(high) else law.isf(_BOX_TAIL)
        ends.append((low - margin, high + margin))
    return np.array(ends)[:, 0], np.array(ends)[:, 1]


def extend_design(
    inputs: Inputs, X: Any, n: int, *, method: str = "maximin", space: str = "probability", rng: Seed = None
) -> Array:
    """``n`` further points, shape (n, d), that fill the gaps of the design ``X``.

    With the seed that made ``X``, the methods "sobol", "halton" and "random" continue their sequence.

    Parameters
    ----------
    inputs : Inputs
    X : array or DataFrame (n, d)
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
    X, generator = inputs.points(X), np.random.default_rng(rng)
    if inputs.varying is not inputs:
        return inputs.with_constants(
            extend_design(inputs.varying, X[:, inputs.random], n, method=method, space=space, rng=generator)
        )
    if space == "probability":
        return inputs.from_uniform(METHODS[method](n, inputs.to_uniform(X), generator))
    low, high = _box(inputs)
    points = low + (high - low) * METHODS[method](n, np.clip((X - low) / (high - low), 0, 1), generator)
    for column, law in zip(points.T, inputs.laws.values()):
        if law.discrete:  # to the nearest value that the law can take
            nodes, weights = law.quadrature
            atoms = np.unique(nodes[weights > 0])
            column[:] = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, column)]
    return points


def fitting_rows(inputs: Inputs, X: Array, n: int, space: str) -> list[int]:
    """The rows of ``X`` that can be part of a design of ``n`` points: those that overfill no slice of any input."""
    laws, slices = list(inputs.laws.values()), int(np.clip(n // 4, 2, 12))
    low, high = np.array([law.support() for law in laws]).T
    fixed = np.array([law.constant for law in laws])
    # An input that was frozen within its earlier range spoils no run; a constant that was changed spoils all.
    possible = np.where(
        fixed,
        (X.min(axis=0, initial=np.inf) <= low) & (X.max(axis=0, initial=-np.inf) >= high),
        (low <= X) & (high >= X),
    )
    rows, start, end = np.flatnonzero(possible.all(axis=1)), *_box(inputs)
    U = (
        inputs.varying.to_uniform(X[rows][:, ~fixed])
        if space == "probability"
        else ((X[rows] - start) / (end - start + 1e-300))[:, ~fixed]
    )
    cells, shares = np.clip(U * slices, 0, slices - 1).astype(int), np.full(U.shape, 1 / slices)
    for k, (column, law) in enumerate(zip(inputs.random, inputs.varying.laws.values())):
        if law.discrete:
            cells[:, k], shares[:, k] = np.unique(X[rows, column], return_inverse=True)[1], law.pdf(X[rows, column])
    # The outer slices have no end, but a run that is far out in one is no draw of the law.
    discrete = np.array([law.discrete for law in inputs.varying.laws.values()])
    plausible = np.all(discrete | (np.minimum(U, 1 - U) >= _RAREST_DRAW / n), axis=1)
    kept: list[int] = []
    for row in np.flatnonzero(plausible).tolist():
        if len(kept) < n and np.all(np.sum(cells[kept] == cells[row], axis=0) < n * shares[row] - 1e-9):
            kept.append(row)
    return rows[kept].tolist()


def make_design(
    inputs: Inputs, n: int, *, method: str = "maximin", space: str = "probability", rng: Seed = None
) -> Array:
    """A design of ``n`` points in physical units, shape (n, d).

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
    """A Latin hypercube of ``n`` points whose smallest distance is made large by annealing. See ``make_design``.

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
