"""Measurements, and how they are compared with a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array
from .measurements import Measurements, checked_correlation, checked_covariance

NORMAL, STUDENT, LOGNORMAL = NOISE_LAWS = "normal", "student", "lognormal"
_LEAST_RATIO = 1e-3  # of the smallest reading: any output under that is as poor a fit as that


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
    conditions: dict[str, Array]  # input -> its value in each experiment
    side: Array  # −1 where the value is only an upper limit, 1 where a lower one, and otherwise 0
    relative: Array  # the share of the true value that is added to the noise, in quadrature
    correlation: float | None = None  # of neighbouring readings of a curve, if it is stated
    covariance: Array | None = None  # of the sites in one experiment, if it is stated
    labels: Sequence[str] = ()  # of the experiments, if they have some
    noise_law: str = NORMAL  # with LOGNORMAL, ``values`` and ``noise`` are those of the readings' logarithms
    keep_wild: bool = False

    def label(self, experiment: int) -> str:
        return self.labels[experiment] if self.labels else str(experiment + 1)

    @classmethod
    def of_table(
        cls, table: Measurements, outputs: Array, positions: Array, names: list[str], conditions: dict[str, Array]
    ) -> "Evidence":
        """From arrays (experiments, sites), where NaN is a value that was not measured."""
        cells = np.nonzero(np.isfinite(table.values))
        values, noise, side, relative = (
            part[cells] for part in (table.values, table.noises, table.sides, table.relatives)
        )
        return cls(values, cells[0], cells[1], noise, outputs, positions, names, conditions, side, relative)

    def with_dependence(self, correlation: Any, covariance: Any) -> "Evidence":
        if covariance is None:
            curves = np.isfinite(self.positions).any()
            require(not correlation or curves, "correlation is along a curve, and only numbers were measured.")
            return replace(self, correlation=checked_correlation(correlation))
        alone = correlation is None and np.isnan(self.noise).all()
        require(alone, "covariance holds the noise and its correlation. Leave those two out.")
        matrix = checked_covariance(covariance, len(self.outputs))
        return replace(self, noise=np.sqrt(matrix.diagonal())[self.site], covariance=matrix)

    def with_noise_law(self, law: Any, keep_wild: Any) -> "Evidence":
        require_choice("noise_law", law, NOISE_LAWS)
        require(isinstance(keep_wild, bool | np.bool_), f"keep_wild must be true or false; got {keep_wild!r}.")
        require(law == NORMAL or self.covariance is None, f"covariance is that of normal noise, not of {law} noise.")
        evidence = replace(self, noise_law=law, keep_wild=bool(keep_wild))
        if law != LOGNORMAL:
            return evidence
        require(
            np.all(self.values > 0),
            f"lognormal noise needs positive readings, but one is {self.values.min(initial=1):g}. Give it as a limit "
            'such as "<0.1", or choose another noise_law.',
        )
        require(not np.any(self.noise > 0), 'lognormal noise is a share of the value. Give it as, for instance, "5%".')
        noise = np.where(np.isnan(self.noise), np.nan, np.sqrt(np.log1p(self.relative**2)))
        return replace(evidence, values=np.log(self.values), noise=noise, relative=np.zeros(len(noise)))

    def compared(self, Y: Array) -> tuple[Array, Array]:
        """Outputs at the sites, on the scale of ``values``; and the slope of that change of scale."""
        if self.noise_law != LOGNORMAL:
            return Y, np.ones(Y.shape)
        least = np.array([self.values[self.output == k].min(initial=0) for k in range(len(self.names))])
        positive = np.maximum(Y, _LEAST_RATIO * np.exp(least[self.outputs]))
        return np.log(positive), 1 / positive

    def as_measured(self, values: Array) -> Array:
        """Back from the scale of ``values``."""
        return np.exp(values) if self.noise_law == LOGNORMAL else values

    @cached_property
    def spacings(self) -> Array:
        """For each output, the typical gap between the readings of one experiment."""
        places = self.positions[self.site]
        order = np.lexsort([np.nan_to_num(places), self.experiment, self.output])
        gaps, alike = np.diff(places[order]), np.diff(self.experiment[order]) == 0
        steps = (gaps[alike & (self.output[order[1:]] == k) & (gaps > 0)] for k in range(len(self.names)))
        return np.array([np.median(own) if len(own) else 1.0 for own in steps])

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
        if self.noise_law == LOGNORMAL:  # a logarithm's level depends on the unit, and says nothing
            return np.array([np.hypot(y.std(), 0.1) if len(y) else 1.0 for y in groups])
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
