"""Copulas bound to the columns that they join."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array
from ..laws.law import Law
from .copula import Copula


class Dependence:
    """Independent blocks of dependent inputs, acting on normal scores."""

    def __init__(self, copulas: Any, laws: dict[str, Law]) -> None:
        names = list(laws)
        given = [] if copulas is None else list(copulas) if isinstance(copulas, list | tuple) else [copulas]
        self.blocks: list[tuple[list[int], Any]] = []
        self.specs: list[dict[str, Any]] = []
        self.copulas: list[Copula] = []  # without the constants
        taken: set[str] = set()
        for copula in given:
            require(isinstance(copula, Copula), f"{copula!r} is not a copula. Build one with surrogate_uq.copulas.")
            members = list(copula.inputs or names)
            for name in members:
                require_choice("input", name, names)
                require(name not in taken, f"input '{name}' is listed twice; it can belong to one copula only.")
                require(
                    not laws[name].levels,
                    f"'{name}' is a category, which has no order for a copula to act on. List the other inputs in "
                    "inputs.",
                )
                taken.add(name)
            require(len(members) >= 2, "a copula joins at least two inputs.")
            varying = [name for name in members if not laws[name].constant]
            if len(varying) < 2:
                continue
            copula, members = copula.among(members, varying), varying
            self.copulas.append(copula)
            transform = copula.bind({name: laws[name] for name in members})
            self.specs.append(copula.to_dict())
            if transform is not None:
                self.blocks.append(([names.index(name) for name in members], transform))

    def from_normal(self, Z: Array, order: Sequence[int] | None = None) -> Array:
        scores = Z.copy() if self.blocks else Z
        for columns, transform in self.blocks:
            local = np.arange(len(columns)) if order is None else np.argsort([list(order).index(c) for c in columns])
            ordered = np.array(columns)[local]
            scores[:, ordered] = transform.reordered(local).from_normal(Z[:, ordered])
        return scores

    def to_normal(self, scores: Array) -> Array:
        Z = scores.copy()
        for columns, transform in self.blocks:
            Z[:, columns] = transform.to_normal(scores[:, columns])
        return Z
