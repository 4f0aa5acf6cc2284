"""Copulas bound to the columns that they join.

An input's *normal score* is Φ⁻¹ of its cumulative probability. Scores are standard normal, and are dependent as the
inputs are. A Rosenblatt transform maps them to independent standard normals ``Z``. Both have shape (n, d).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array
from ..laws.law import Law
from .copula import Copula


class Block(NamedTuple):
    """Some inputs that depend on one another, and on no others."""

    columns: list[int]
    transform: Any  # their Rosenblatt transform, with ``from_normal``, ``to_normal`` and ``reordered``


class Dependence:
    """All the dependence among the inputs that have these ``laws``, given by no copula, one, or a list of them."""

    def __init__(self, copulas: Any, laws: dict[str, Law]) -> None:
        self.copulas: list[Copula] = []  # without the inputs that are constant
        self.specs: list[dict[str, Any]] = []  # the same, in the study file's form
        self.blocks: list[Block] = []  # for those of them that do not turn out to be independence
        names = list(laws)
        taken: set[str] = set()
        for copula in _as_list(copulas):
            members = _checked_members(copula, laws, taken)
            varying = [name for name in members if not laws[name].constant]
            if len(varying) < 2:
                continue
            copula = copula.among(members, varying)
            transform = copula.bind({name: laws[name] for name in varying})
            self.copulas.append(copula)
            self.specs.append(copula.to_dict())
            if transform is not None:
                self.blocks.append(Block([names.index(name) for name in varying], transform))

    def from_normal(self, Z: Array, order: Sequence[int] | None = None) -> Array:
        """Return the normal scores that the independent normals ``Z`` give.

        Within a block, each input is drawn given those before it. ``order`` lists the columns in the sequence to use
        for that, which by default is the copula's own.
        """
        if not self.blocks:
            return Z
        scores = Z.copy()
        for columns, transform in self.blocks:
            if order is None:
                sequence = np.arange(len(columns))
            else:
                sequence = np.argsort([list(order).index(column) for column in columns])
            ordered = np.array(columns)[sequence]
            scores[:, ordered] = transform.reordered(sequence).from_normal(Z[:, ordered])
        return scores

    def to_normal(self, scores: Array) -> Array:
        """Return the independent normals that give these normal scores, in each copula's own order."""
        Z = scores.copy()
        for columns, transform in self.blocks:
            Z[:, columns] = transform.to_normal(scores[:, columns])
        return Z


def _as_list(copulas: Any) -> list[Any]:
    if copulas is None:
        return []
    if isinstance(copulas, list | tuple):
        return list(copulas)
    return [copulas]


def _checked_members(copula: Any, laws: dict[str, Law], taken: set[str]) -> list[str]:
    """Return the names of the inputs that a copula joins, and add them to those already ``taken`` by other copulas."""
    require(isinstance(copula, Copula), f"{copula!r} is not a copula. Build one with surrogate_uq.copulas.")
    members = list(copula.inputs or laws)
    for name in members:
        require_choice("input", name, laws)
        require(name not in taken, f"input '{name}' is listed twice; it can belong to one copula only.")
        require(
            not laws[name].levels,
            f"'{name}' is a category, which has no order for a copula to act on. List the other inputs in inputs.",
        )
        taken.add(name)
    require(len(members) >= 2, "a copula joins at least two inputs.")
    return members
