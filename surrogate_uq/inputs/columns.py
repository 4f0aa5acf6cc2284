"""Encoding inputs: a category is a label to people, an index in an array, and indicators to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core.errors import InputError, located, require, unknown
from ..core.numbers import parse_number
from ..core.numeric import Array, as_floats, column_names, columns_by_name

Label = str | int | float
Levels = Mapping[str, Sequence[Label]]  # of each input that is a category
NO_LEVELS: Levels = MappingProxyType({})


def level_index(levels: Sequence[Label], label: object) -> int:
    """The place of a label among a category's levels, from 0. An unknown one is refused."""
    if label not in levels:
        raise unknown("level", label, map(str, levels))
    return list(levels).index(label)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Columns:
    """The columns of an array of points: their names, the levels of the categories, and the constants' values."""

    names: Sequence[str] = ()  # empty if they are not known
    levels: Levels = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any) -> "Columns":
        """The columns of a frame or an array. A frame's columns of text, and its categorical ones, are categories."""
        names = column_names(X) or []
        if len(set(names)) < len(names):  # a repeated name is refused later
            return cls(names)
        levels = {}
        for name in names:
            labels = _labels_of(X[name])
            if labels:
                levels[name] = sorted(labels, key=str)
        return cls(names, levels)

    def indexed(self, X: Any, what: str) -> Any:
        """A frame put in these columns' order, with indices for labels and any constants added. An array is unchanged.

        ``what`` names ``X`` in an error.
        """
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
        """A checked array of floats, shape (n, d), from an array or a frame. ``what`` names ``X`` in an error."""
        points = as_floats(self.indexed(X, what), what)
        d = len(self.names)
        require(
            points.ndim == 2 and points.shape[1] == d,
            f"{what} must have shape (n, {d}), one column each for {list(self.names)}; got {points.shape}.",
        )
        for name, levels in self.levels.items():
            not_indices = np.setdiff1d(points[:, self.names.index(name)], np.arange(len(levels)))
            if len(not_indices):
                raise InputError(
                    f"{what}, column '{name}': {not_indices[0]:g} is no level. An array holds each level's index, "
                    f"from 0, among: {', '.join(map(str, levels))}."
                )
        return points

    def row(self, point: Mapping[str, Any]) -> tuple[float, ...]:
        """A point by name as a row of an array. A label that is no longer a level gives NaN."""
        row = []
        for name in self.names:
            value = point[name]
            if name not in self.levels:
                row.append(value)
            elif value in self.levels[name]:
                row.append(list(self.levels[name]).index(value))
            else:
                row.append(np.nan)
        return tuple(row)

    def labelled(self, X: Array) -> dict[str, Array]:
        """The columns of ``X`` by name, with a category's labels in place of their indices."""
        columns = dict(zip(self.names, X.T))
        for name, levels in self.levels.items():
            columns[name] = np.array(levels)[columns[name].astype(int)]
        return columns

    @cached_property
    def widths(self) -> list[int]:
        """How many columns each input has once it is one-hot encoded."""
        widths = dict.fromkeys(self.names, 1)
        widths.update({name: len(self.levels[name]) for name in widths if name in self.levels})
        return [widths[name] for name in self.names]

    @property
    def blocks(self) -> tuple[range, ...]:
        """The indicator columns of each category, in the one-hot encoding."""
        blocks = []
        start = 0
        for name, width in zip(self.names, self.widths):
            if name in self.levels:
                blocks.append(range(start, start + width))
            start += width
        return tuple(blocks)

    def one_hot(self, X: Array) -> Array:
        """The points with each category's index replaced by a column of 0 or 1 for every level."""
        if not self.levels:
            return X
        encoded = np.repeat(X, self.widths, axis=1)
        for block in self.blocks:
            encoded[:, block] = encoded[:, block] == np.arange(len(block))
        return encoded

    def from_one_hot(self, encoded: Array) -> Array:
        """The inverse of ``one_hot``. Each category takes the level whose indicator is largest."""
        if not self.levels:
            return encoded
        encoded = encoded.copy()
        for block in self.blocks:
            encoded[:, block[0]] = encoded[:, block].argmax(axis=1)
        first_columns = np.cumsum([0, *self.widths[:-1]])
        return encoded[:, first_columns]


def _labels_of(column: Any) -> list[Label]:
    """The distinct labels in a frame's column; none if it is a column of numbers."""
    if column.dtype.kind not in "OUT":  # objects and the two kinds of text
        return []
    labels = column.dropna().unique().tolist()
    # A column of numbers with one slip in it must be refused, and not taken for a category.
    mostly_numbers = 2 * sum(map(_spells_a_number, labels)) > len(labels)
    if mostly_numbers and column.dtype.name != "category":
        return []
    return labels


def _spells_a_number(label: object) -> bool:
    return isinstance(label, Real) or (isinstance(label, str) and parse_number(label) is not None)


def in_words(point: Mapping[str, Any]) -> str:
    """A point as a message shows it, such as "load = 1200, metal = steel"."""
    parts = []
    for name, value in point.items():
        if isinstance(value, float):
            value = f"{value:.6g}"
        parts.append(f"{name} = {value}")
    return ", ".join(parts)
