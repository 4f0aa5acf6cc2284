"""Decisions: inputs whose value the engineer chooses."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from ...core.errors import require, require_choice
from .law import Law
from .nonparametric import Empirical, Levels

_COVERED = 6.0  # standard deviations of a tolerance
_LARGEST = 1e150  # whose square is still a number
_LARGEST_WHOLE = 1e15  # up to which every integer is a distinct float


def choose(
    low: Any, high: float | None = None, *, std: float | None = None, cv: float | None = None, integer: bool = False
) -> Law:
    """A decision for ``optimize``: a number from ``low`` to ``high``, or one of a list of labels.

    Three or more numbers, such as standard sizes, are labels too. As for any category, an array holds their index.

    In a design or a surrogate it stands for a uniform law over all the values that the simulator may be given.

    Parameters
    ----------
    low : float, or list of labels
    high : float, optional
    std, cv : float, optional
        A tolerance: the part is made to a normal law about the chosen value.
    integer : bool

    Returns
    -------
    a law, for ``Inputs``

    Examples
    --------
    >>> uq.Inputs({"depth": uq.choose(100, 300, std=2), "metal": uq.choose(["steel", "alu"])}).decisions
    ['depth', 'metal']
    """
    given = {"choose": low if high is None else [low, high], "std": std, "cv": cv, "integer": integer or None}
    return decision_from_dict({key: value for key, value in given.items() if value is not None})


def decision_from_dict(spec: Mapping[str, Any]) -> Law:
    for key in spec.keys() - {"law"}:
        require_choice("key of a decision", key, ["choose", "std", "cv", "integer"])
    options, tolerances = spec["choose"], [spec[key] for key in ("std", "cv") if key in spec]
    require(isinstance(options, list | tuple), f"choose takes [low, high] or a list of labels; got {options!r}.")
    stored = {"law": "choice", **spec, "choose": list(options)}
    sizes = len(options) > 2 and all(map(_is_number, options))  # two numbers are the bounds of a range
    if sizes or (options and all(isinstance(label, str) and label for label in options)):
        require(len(set(options)) == len(options) > 1, "a choice needs two or more labels, each listed once.")
        require(spec.keys() <= {"law", "choose"}, "a choice among labels takes no std, cv or integer.")
        return Law(Levels(np.full(len(options), 1 / len(options))), stored, integer=True)
    require(
        len(options) == 2 and all(map(_is_number, options)),
        f"choose takes [low, high] or a list of labels; got {list(options)!r}.",
    )
    low, high = map(float, options)
    require(low < high, f"the lower bound of a choice ({low:g}) must be below the upper one ({high:g}).")
    require(
        max(abs(low), abs(high)) <= _LARGEST,
        f"the bounds of a choice must lie within ±{_LARGEST:g}. Give the range in which a design is of any use.",
    )
    require(len(tolerances) < 2, "give std or cv, not both.")
    require(all(_is_number(value) and value > 0 for value in tolerances), "std or cv must be a positive number.")
    require("cv" not in spec or low * high > 0, "cv is std / |value|, so the choice must not reach zero. Use std.")
    require(isinstance(spec.get("integer", False), bool), "integer must be true or false.")
    if spec.get("integer"):
        require(low % 1 == 0 and high % 1 == 0, f"an integer's bounds must be whole; got {low:g} and {high:g}.")
        require(
            max(abs(low), abs(high)) <= _LARGEST_WHOLE,
            f"an integer's bounds must lie within ±{_LARGEST_WHOLE:g}. Narrow them, or remove integer.",
        )
    if spec.get("integer") and not tolerances:
        return Law(stats.randint(int(low), int(high) + 1), stored, integer=True)
    below, above = _COVERED * tolerance(stored, np.array([low, high]))
    require(below + above <= _LARGEST, "std or cv is too large to compute with. Check its unit.")
    return Law(stats.uniform(low - below, high - low + below + above), stored)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def tolerance(spec: Mapping[str, Any], chosen: Any) -> Any:
    """The standard deviation about a chosen value."""
    return spec.get("std", 0.0) + spec.get("cv", 0.0) * np.abs(chosen)


def settled(value: float, levels: list[Any], integer: bool) -> Law:
    """A constant that is still an integer or a category, so that arrays keep their meaning."""
    spec = {"law": "constant", "value": value} | ({"levels": levels} if levels else {})
    return Law(Empirical(np.array([float(value)])), spec, discrete=True, integer=integer)
