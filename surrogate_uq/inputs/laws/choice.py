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
    spec = {"choose": low, "std": std, "cv": cv, "integer": integer or None}
    if high is not None:
        spec["choose"] = [low, high]
    return decision_from_dict({key: value for key, value in spec.items() if value is not None})


def decision_from_dict(spec: Mapping[str, Any]) -> Law:
    """The law that stands for a decision in a design: uniform over every value that the simulator may be given."""
    for key in spec.keys() - {"law"}:
        require_choice("key of a decision", key, ["choose", "std", "cv", "integer"])
    options = spec["choose"]
    require(isinstance(options, list | tuple), f"choose takes [low, high] or a list of labels; got {options!r}.")
    stored = {"law": "choice", **spec, "choose": list(options)}
    are_sizes = len(options) > 2 and all(map(_is_number, options))  # two numbers are the bounds of a range
    are_texts = options and all(isinstance(label, str) and label for label in options)
    if are_sizes or are_texts:
        return _among_labels(stored)
    return _within_a_range(stored)


def _among_labels(spec: dict[str, Any]) -> Law:
    labels = spec["choose"]
    require(len(set(labels)) == len(labels) > 1, "a choice needs two or more labels, each listed once.")
    require(spec.keys() <= {"law", "choose"}, "a choice among labels takes no std, cv or integer.")
    return Law(Levels(np.full(len(labels), 1 / len(labels))), spec, integer=True)


def _within_a_range(spec: dict[str, Any]) -> Law:
    """A real or an integer decision. With a tolerance, the range is widened to the parts that may be made."""
    low, high = _checked_bounds(spec["choose"])
    tolerances = [spec[key] for key in ("std", "cv") if key in spec]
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
        if not tolerances:
            return Law(stats.randint(int(low), int(high) + 1), spec, integer=True)
    below, above = _COVERED * tolerance(spec, np.array([low, high]))
    require(below + above <= _LARGEST, "std or cv is too large to compute with. Check its unit.")
    return Law(stats.uniform(low - below, high - low + below + above), spec)


def _checked_bounds(options: list[Any]) -> tuple[float, float]:
    require(
        len(options) == 2 and all(map(_is_number, options)),
        f"choose takes [low, high] or a list of labels; got {options!r}.",
    )
    low, high = map(float, options)
    require(low < high, f"the lower bound of a choice ({low:g}) must be below the upper one ({high:g}).")
    require(
        max(abs(low), abs(high)) <= _LARGEST,
        f"the bounds of a choice must lie within ±{_LARGEST:g}. Give the range in which a design is of any use.",
    )
    return low, high


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def tolerance(spec: Mapping[str, Any], chosen: Any) -> Any:
    """The standard deviation about a chosen value."""
    return spec.get("std", 0.0) + spec.get("cv", 0.0) * np.abs(chosen)


def settled(value: float, levels: list[Any], integer: bool) -> Law:
    """The law of a decision once it is made: a constant that is still an integer or a category's index."""
    spec: dict[str, Any] = {"law": "constant", "value": value}
    if levels:
        spec["levels"] = levels
    return Law(Empirical(np.array([float(value)])), spec, discrete=True, integer=integer)
