"""The keys of an output's entry in the study file, and the checks on them.

One key of an entry selects its *kind*: where its value comes from. An entry with no such key is *direct*: a function
returns its value, a table holds it, or the user reports it.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import located, require, require_choice
from ..curves.reductions import REDUCTIONS, Crossing, Derivation
from .readers import Reader

Entry = Mapping[str, Any]

_CROSSINGS = {"crosses": 0, "rises_above": 1, "falls_below": -1}  # each key's direction
# For each key that selects a kind of output, the other keys that go with it.
_KINDS = {
    "regex": {"file", "match", "encoding", "reduce", "along"},
    "json": {"file", "encoding", "along"},
    "column": {"file", "reduce", "decimal", "encoding", "along", "step", "under"},
    "variable": {"file", "reduce", "along", "component"},
    "field": {"file", "component", "location", "step", "order"},
    "python": {"along"},
    "formula": set(),
    "curve": {"reduce", "at", *_CROSSINGS},
}
# These change nothing in how a file is read, so they are no part of a reader's signature.
OF_ANY_KIND = ("unit", "grid", "gradients", "optional", "own_end", "bounds", "no_data", "dates", "numerical_error")
KEYS = sorted(set(OF_ANY_KIND).union(_KINDS, *_KINDS.values()))

_GRADIENT_KINDS = ("regex", "json", "column", "variable", "python")
_FIELD_REDUCTIONS = ("max", "min", "max_abs", "mean")
_LARGEST_GRID = 10**6


def kind_of(spec: Entry) -> str | None:
    """Check the keys of an entry that has none ``OF_ANY_KIND``, and return its kind. That is None if it is direct."""
    for key, value in spec.items():
        require_choice("key", key, KEYS)
        _check_type(key, value)
    if spec.keys() <= {"along"}:
        return None
    kinds = [kind for kind in _KINDS if kind in spec]
    require(len(kinds) == 1, f"give exactly one of: {', '.join(_KINDS)}.")
    kind = kinds[0]
    for key in spec:
        require(key == kind or key in _KINDS[kind], f"{key} does not go with {kind}. Remove it.")
    return kind


def _check_type(key: str, value: Any) -> None:
    """Raise an ``InputError`` unless a value has a type that its key takes."""
    if key == "at" or key in _CROSSINGS:
        valid = isinstance(value, int | float)
        wanted = "a number"
    elif key in ("step", "component"):
        valid = isinstance(value, str | int)
        wanted = "a whole number or a word"
    elif key in ("column", "along"):  # a column may be given by its number too
        valid = isinstance(value, str | int)
        wanted = "text in quotes"
    else:
        valid = isinstance(value, str)
        wanted = "text in quotes"
    require(valid and not isinstance(value, bool), f"{key} must be {wanted}; got {value!r}.")
    if isinstance(value, float):
        require(math.isfinite(value), f"{key} must be a finite number; got {value}.")


def is_number(entry: Entry) -> bool:
    """Return whether an entry surely gives one number, and not a curve."""
    if "regex" in entry and entry.get("match") != "all":
        return True
    return any(key in entry for key in ("formula", "curve", "reduce"))


def check_grid(grid: Any) -> None:
    """Raise an ``InputError`` unless an entry's ``grid`` is absent, a number of positions, or the positions."""
    if grid is None:
        return
    if isinstance(grid, list):
        are_numbers = all(type(x) in (int, float) and math.isfinite(x) for x in grid)
        valid = len(grid) > 1 and are_numbers and bool(np.all(np.diff(grid) > 0))
    else:
        valid = type(grid) is int and 2 <= grid <= _LARGEST_GRID
    require(valid, "grid must be a number of positions, or a list of increasing positions.")


def gradient_sources(entries: Any, inputs: Sequence[str], base: Path, from_files: bool) -> dict[str, Reader | str]:
    """Return where an output's derivative by each input is found, from the ``gradients`` of its entry.

    That is a reader if the output comes ``from_files``, and otherwise a name among a function's results.
    """
    if from_files:
        example = "{ regex = 'dF = (\\S+)' }"
    else:
        example = '"dy_dF"'
    require(
        isinstance(entries, Mapping) and entries, f"gradients must be a table by input, such as {{ F = {example} }}."
    )
    cure = f"say where this derivative is found, as in {example}."
    sources: dict[str, Reader | str] = {}
    for name, entry in entries.items():
        require_choice("input", name, inputs)
        with located(f"gradients.{name}"):
            kind = None
            if isinstance(entry, Mapping):
                kind = kind_of(entry)
            if from_files:
                require(kind in _GRADIENT_KINDS, cure)
                assert kind is not None
                sources[name] = Reader.checked(kind, dict(entry), base)
            else:
                require(isinstance(entry, str), cure)
                sources[name] = entry
    return sources


def derivation_of(spec: Entry, entries: Mapping[str, Entry]) -> tuple[str, Derivation]:
    """Return the name of the curve that an output of the kind "curve" is derived from, and how it is derived."""
    source = spec["curve"]
    require_choice("curve", source, [name for name, entry in entries.items() if not is_number(entry)])
    require(
        len(spec.keys() & {"at", "reduce", *_CROSSINGS}) == 1,
        "give at, a position; falls_below, rises_above or crosses, a value; or reduce, one of: "
        f"{', '.join(REDUCTIONS)}.",
    )
    if "reduce" in spec:
        require_choice("reduction", spec["reduce"], REDUCTIONS)
    if "field" in entries[source]:
        require(spec.get("reduce") in _FIELD_REDUCTIONS, "a field is reduced by max, min, max_abs or mean.")
    for key, direction in _CROSSINGS.items():
        if key in spec:
            return source, Crossing(spec[key], direction)
    if "reduce" in spec:
        return source, spec["reduce"]
    return source, spec["at"]
