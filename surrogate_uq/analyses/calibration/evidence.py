"""Measurements, and how they are compared with a run."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core.numeric import Array


@dataclass(frozen=True)
class Evidence:
    """Each observation belongs to an experiment and to a site: an output, at a position if that is a curve."""

    values: Array
    experiment: Array
    site: Array
    noise: Array  # standard deviations; NaN where it is to be estimated, once for each output
    outputs: Array  # of each site, as an index in ``names``
    positions: Array  # of each site; NaN for a number
    names: list[str]
    conditions: dict[str, Array] = field(default_factory=dict)  # input -> its value in each experiment

    @classmethod
    def of_table(
        cls,
        values: Array,
        noise: Array,
        outputs: Array,
        positions: Array,
        names: list[str],
        conditions: dict[str, Array],
    ) -> "Evidence":
        """From arrays (experiments, sites), where NaN is a value that was not measured."""
        experiment, site = np.nonzero(np.isfinite(values))
        return cls(
            values[experiment, site], experiment, site, noise[experiment, site], outputs, positions, names, conditions
        )

    @property
    def output(self) -> Array:
        return self.outputs[self.site]

    @cached_property
    def estimated(self) -> Array:
        """The outputs whose noise is unknown."""
        return np.unique(self.output[np.isnan(self.noise)])

    @cached_property
    def sizes(self) -> Array:
        """How large each output's measurements are."""
        groups = (self.values[self.output == k] for k in range(len(self.names)))
        return np.array([np.hypot(y.std(), 0.1 * y.mean()) or 1.0 if len(y) else 1.0 for y in groups])

    def discrepancy_basis(self, most: int = 12) -> Array:
        """B such that B Bᵀ is a smooth correlation over positions and conditions, with outputs apart."""
        places = np.column_stack(
            [np.nan_to_num(self.positions[self.site]), *(c[self.experiment] for c in self.conditions.values())]
        )
        columns = []
        for k in np.unique(self.output):
            own = self.output == k
            T = places[own] / np.where(np.ptp(places[own], axis=0) > 0, np.ptp(places[own], axis=0), 1) / 0.3
            left = np.ones(len(T))
            factor = np.zeros((len(T), 0))
            while left.max() > 1e-3 and factor.shape[1] < most:  # Cholesky's, with pivoting
                pivot = left.argmax()
                column = (np.exp(-np.sum((T - T[pivot]) ** 2, axis=1) / 2) - factor @ factor[pivot]) / np.sqrt(
                    left[pivot]
                )
                factor, left = np.column_stack([factor, column]), left - column**2
            columns.append(np.zeros((len(own), factor.shape[1])))
            columns[-1][own] = factor * self.sizes[k]
        return np.hstack(columns)
