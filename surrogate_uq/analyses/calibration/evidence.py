"""The readings that a model is calibrated on, with what is stated of their noise.

A *site* is an output, at one position if the output is a curve. A *reading* is one experiment's value at one site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array
from .measurements import Measurements, checked_correlation, checked_covariance

NORMAL = "normal"
STUDENT = "student"
LOGNORMAL = "lognormal"
NOISE_LAWS = (NORMAL, STUDENT, LOGNORMAL)

# These are tuning choices, with no derivation.
_LOG_FLOOR = 1e-3  # of the smallest reading of an output: a run's value below it is raised to it
_LEVEL_SHARE = 0.1  # of the readings' mean, which enters their scale in case they hardly vary
_DISCREPANCY_LENGTH = 0.3  # the discrepancy's correlation length, over the range of a position or a condition
_DISCREPANCY_TOLERANCE = 1e-3  # the share of its variance that the basis may leave out at any reading
_MOST_DISCREPANCY_TERMS = 12  # for each output


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The readings, as flat arrays. With log-normal noise, ``values`` and ``noise`` are those of their logarithms."""

    # These have shape (readings,).
    values: Array
    experiment: Array  # the experiment's index
    site: Array  # the site's index
    side: Array  # −1 where the value is only an upper limit, 1 where a lower one, and otherwise 0
    noise: Array  # the standard deviation; NaN where it is to be estimated, once for each output
    relative: Array  # the share of the true value that is added to ``noise``, in quadrature

    # These have shape (sites,).
    site_output: Array  # an index in ``names``
    site_position: Array  # NaN for an output that is one number

    names: list[str]  # of the outputs
    conditions: dict[str, Array]  # input -> its value in each experiment
    labels: Sequence[str] = ()  # of the experiments, if they have some
    correlation: float | None = None  # of neighbouring readings of a curve, if it is stated
    covariance: Array | None = None  # of the sites in one experiment, if it is stated
    noise_law: str = NORMAL
    keep_wild: bool = False  # whether outliers stay in the likelihood

    @classmethod
    def of_table(
        cls,
        table: Measurements,
        site_output: Array,
        site_position: Array,
        names: list[str],
        conditions: dict[str, Array],
    ) -> "Evidence":
        """Gather the readings from tables of shape (experiments, sites), in which NaN is a value not measured."""
        experiment, site = np.nonzero(np.isfinite(table.values))
        return cls(
            values=table.values[experiment, site],
            experiment=experiment,
            site=site,
            side=table.sides[experiment, site],
            noise=table.noises[experiment, site],
            relative=table.relatives[experiment, site],
            site_output=site_output,
            site_position=site_position,
            names=names,
            conditions=conditions,
        )

    def with_dependence(self, correlation: Any, covariance: Any) -> "Evidence":
        """Return the evidence with the stated correlation or covariance of its noise. Either may be None."""
        if covariance is None:
            has_curves = np.isfinite(self.site_position).any()
            require(not correlation or has_curves, "correlation is along a curve, and only numbers were measured.")
            return replace(self, correlation=checked_correlation(correlation))
        require(
            correlation is None and np.isnan(self.noise).all(),
            "covariance holds the noise and its correlation. Leave those two out.",
        )
        matrix = checked_covariance(covariance, len(self.site_output))
        return replace(self, noise=np.sqrt(matrix.diagonal())[self.site], covariance=matrix)

    def with_noise_law(self, law: Any, keep_wild: Any) -> "Evidence":
        """Return the evidence under one of ``NOISE_LAWS``. Log-normal noise puts it on a logarithmic scale."""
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
        # The logarithm of a log-normal variable with a coefficient of variation c has the variance log(1 + c²).
        noise = np.where(np.isnan(self.noise), np.nan, np.sqrt(np.log1p(self.relative**2)))
        return replace(evidence, values=np.log(self.values), noise=noise, relative=np.zeros(len(noise)))

    @property
    def output(self) -> Array:
        """Each reading's output, as an index in ``names``."""
        return self.site_output[self.site]

    @property
    def position(self) -> Array:
        """Each reading's position on its curve, or NaN if its output is one number."""
        return self.site_position[self.site]

    @cached_property
    def estimated(self) -> Array:
        """The indices of the outputs whose noise is to be estimated."""
        return np.unique(self.output[np.isnan(self.noise)])

    def has_estimated_noise(self, output: int) -> Array:
        """Return a mask of the readings of this output whose noise is not stated."""
        return np.isnan(self.noise) & (self.output == output)

    def label(self, experiment: int) -> str:
        """Return the name by which the user knows an experiment: its label, or else its number from 1."""
        if self.labels:
            return self.labels[experiment]
        return str(experiment + 1)

    def to_compared_scale(self, Y: Array) -> tuple[Array, Array]:
        """Return outputs (n, sites) on the scale of ``values``, and the derivative of that change of scale at each."""
        if self.noise_law != LOGNORMAL:
            return Y, np.ones(Y.shape)
        least_logs = np.zeros(len(self.names))  # an output with no reading is compared with nothing
        for k in np.unique(self.output):
            least_logs[k] = self.values[self.output == k].min()
        positive = np.maximum(Y, _LOG_FLOOR * np.exp(least_logs[self.site_output]))
        return np.log(positive), 1 / positive

    def to_measured_scale(self, values: Array) -> Array:
        """Return numbers that are on the scale of ``values`` in the units in which they were measured."""
        if self.noise_law == LOGNORMAL:
            return np.exp(values)
        return values

    @cached_property
    def spacings(self) -> Array:
        """For each output, the median step between the positions of an experiment's readings, or 1 if there is none."""
        order = np.lexsort([np.nan_to_num(self.position), self.experiment, self.output])
        steps = np.diff(self.position[order])
        same_experiment = np.diff(self.experiment[order]) == 0
        step_output = self.output[order[1:]]
        spacings = np.ones(len(self.names))
        for k in range(len(self.names)):
            own_steps = steps[same_experiment & (step_output == k) & (steps > 0)]
            if len(own_steps):
                spacings[k] = np.median(own_steps)
        return spacings

    @cached_property
    def scales(self) -> Array:
        """For each output, a positive measure of the size of its readings. Priors and floors are shares of it."""
        scales = np.ones(len(self.names))
        for k in np.unique(self.output):
            values = self.values[self.output == k]
            if self.noise_law == LOGNORMAL:  # the level of a logarithm depends on the unit, and says nothing
                scales[k] = np.hypot(values.std(), _LEVEL_SHARE)
            else:
                scales[k] = np.hypot(values.std(), _LEVEL_SHARE * values.mean()) or 1.0
        return scales

    def discrepancy_basis(self) -> Array:
        """Return B, of shape (readings, terms), such that B Bᵀ is the covariance of a discrepancy of unit size.

        The discrepancy is the model's own error (Kennedy and O'Hagan 2001). For each output it is an independent
        Gaussian process over the positions and the conditions, with that output's scale as its standard deviation.
        """
        conditions = [values[self.experiment] for values in self.conditions.values()]
        coordinates = np.column_stack([np.nan_to_num(self.position), *conditions])
        blocks = []
        for k in np.unique(self.output):
            own = self.output == k
            ranges = np.ptp(coordinates[own], axis=0)
            factor = _pivoted_cholesky(coordinates[own] / np.where(ranges > 0, ranges, 1) / _DISCREPANCY_LENGTH)
            block = np.zeros((len(self.values), factor.shape[1]))
            block[own] = factor * self.scales[k]
            blocks.append(block)
        return np.hstack(blocks)


def _pivoted_cholesky(points: Array) -> Array:
    """Return L, with few columns, such that L Lᵀ is close to the correlation exp(−distance² / 2) of the points."""
    unexplained = np.ones(len(points))  # the variance at each point that L does not give yet
    factor = np.zeros((len(points), 0))
    while unexplained.max() > _DISCREPANCY_TOLERANCE and factor.shape[1] < _MOST_DISCREPANCY_TERMS:
        pivot = unexplained.argmax()
        correlations = np.exp(-np.sum((points - points[pivot]) ** 2, axis=1) / 2)
        column = (correlations - factor @ factor[pivot]) / np.sqrt(unexplained[pivot])
        factor = np.column_stack([factor, column])
        unexplained = unexplained - column**2
    return factor
