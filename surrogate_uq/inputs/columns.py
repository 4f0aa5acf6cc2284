"""Encoding inputs: a category is a label to people, an index in an array, and indicators to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core.errors import located, require, unknown
from ..core.numbers import parse_number
from ..core.numeric import Array, as_floats, column_names, columns_by_name

Label = str | int | float


Levels = Mapping[str, Sequence[Label]]  # of each input that is a category
NO_LEVELS: Levels = MappingProxyType({})


def level_index(levels: Sequence[Label], label: object) -> int:
    if label not in levels:
        raise unknown("level", label, map(str, levels))
    return list(levels).index(label)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Columns:
    names: Sequence[str] = ()  # empty if they are not known
    levels: Levels = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any) -> "Columns":
        """A frame's columns of text, and its categorical ones, are categories."""
        names, levels = column_names(X) or [], {}
        for name in names if len(set(names)) == len(names) else ():
            given = X[name].dropna().unique().tolist() if X[name].dtype.kind in "OUT" else []
            if given and (X[name].dtype.name == "category" or 2 * sum(map(_spells_a_number, given)) <= len(given)):
                levels[name] = sorted(given, key=str)
        return cls(names, levels)

    def indexed(self, X: Any, what: str) -> Any:
        """A frame in these columns' order, with indices for labels. It may leave the constants out."""
        given = column_names(X)
        if given is None or not self.names:
            return X
        X = X.assign(**{name: value for name, value in self.constants.items() if name not in given})
        X = columns_by_name(X, self.names)
        for name, levels in self.levels.items():
            with located(f"{what}, column '{name}'"):
                indices = {label: level_index(levels, label) for label in X[name].unique().tolist()}
            X = X.assign(**{name: [indices[label] for label in X[name]]})
        return X

    def array(self, X: Any, what: str) -> Array:
        points, d = as_floats(self.indexed(X, what), what), len(self.names)
        require(
            points.ndim == 2 and points.shape[1] == d,
            f"{what} must have shape (n, {d}), one column each for {list(self.names)}; got {points.shape}.",
        )
        for name, levels in self.levels.items():
            odd = np.setdiff1d(points[:, self.names.index(name)], np.arange(len(levels)))
            require(
                not len(odd),
                f"{what}, column '{name}': {odd[:1].sum():g} is no level. An array holds each level's index, from 0, "
                f"among: {', '.join(map(str, levels))}.",
            )
        return points

    def row(self, point: Mapping[str, Any]) -> tuple[float, ...]:
        """A point by name as a row of an array. A label that is no longer a level gives NaN."""
        indices = {
            name: list(ours).index(point[name]) if point[name] in ours else np.nan for name, ours in self.levels.items()
        }
        return tuple(indices.get(name, point[name]) for name in self.names)

    def labelled(self, X: Array) -> dict[str, Array]:
        columns = dict(zip(self.names, X.T))
        return columns | {name: np.array(levels)[columns[name].astype(int)] for name, levels in self.levels.items()}

    @cached_property
    def widths(self) -> list[int]:
        """How many columns each input becomes."""
        return [len(self.levels[name]) if name in self.levels else 1 for name in self.names]

    @property
    def blocks(self) -> tuple[range, ...]:
        """The indicator columns of each category."""
        ends = np.cumsum(self.widths).tolist()
        return tuple(
            range(end - width, end) for name, width, end in zip(self.names, self.widths, ends) if name in self.levels
        )

    def one_hot(self, X: Array) -> Array:
        if not self.levels:
            return X
        encoded = np.repeat(X, self.widths, axis=1)
        for block in self.blocks:
            encoded[:, block] = encoded[:, block] == np.arange(len(block))
        return encoded

    def from_one_hot(self, encoded: Array) -> Array:
        if not self.levels:
            return encoded
        encoded = encoded.copy()
        for block in self.blocks:
            encoded[:, block[0]] = encoded[:, block].argmax(axis=1)
        return encoded[:, np.cumsum([0, *self.widths[:-1]])]


def _spells_a_number(label: object) -> bool:
    """A column of numbers with one slip in it must be refused, not taken for a category."""
    return isinstance(label, Real) or (isinstance(label, str) and parse_number(label) is not None)


def in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {x:.6g}" if isinstance(x, float) else f"{name} = {x}" for name, x in point.items())
