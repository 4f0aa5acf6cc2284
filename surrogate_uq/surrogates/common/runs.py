"""What a surrogate is fitted to."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...core.numeric import Array


@dataclass(frozen=True)
class Runs:
    """One output at the points ``X``, shape (n, d). Each optional field has a row per run."""

    X: Array
    y: Array
    noise: Array | None = None  # the standard deviation of each y, where it is known
    aimed: Array | None = None  # runs that do not follow the input law: they are fitted, but never scored

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> "Runs":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{name: values[rows] for name, values in columns.items() if isinstance(values, np.ndarray)}
        )

    @property
    def scored(self) -> Array:
        return np.ones(len(self), bool) if self.aimed is None else ~self.aimed
