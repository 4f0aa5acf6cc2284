"""Runs as columns."""

from dataclasses import dataclass, field

import numpy as np

from ..core.numeric import Array


@dataclass(frozen=True)
class RunTable:
    """An output is NaN where it is not known. One formula that fails leaves the run's other outputs."""

    X: Array
    outputs: dict[str, Array]
    numbers: Array  # in the store; for a run in the user's own table, minus its row there
    # Of the outputs that have some: (n, d), NaN where unknown.
    gradients: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> "RunTable":
        outputs, gradients = ({name: y[rows] for name, y in part.items()} for part in (self.outputs, self.gradients))
        return RunTable(self.X[rows], outputs, self.numbers[rows], gradients)

    def __add__(self, other: "RunTable") -> "RunTable":
        if not len(self):
            return other
        outputs = {name: np.concatenate([y, other.outputs[name]]) for name, y in self.outputs.items()}
        gradients = {
            name: np.vstack([part.gradients.get(name, part.X * np.nan) for part in (self, other)])
            for name in self.gradients | other.gradients
        }
        return RunTable(np.vstack([self.X, other.X]), outputs, np.concatenate([self.numbers, other.numbers]), gradients)

    def label(self, row: int) -> str:
        """Where a user finds a run."""
        number = self.numbers[row]
        return f"run {number} (folder runs/{number:06d})" if number > 0 else f"row {-number} of the table"

    @property
    def ok(self) -> Array:
        return np.all(
            [np.ones(len(self), bool), *(np.isfinite(y if y.ndim == 1 else y[:, 0]) for y in self.outputs.values())],
            axis=0,
        )
