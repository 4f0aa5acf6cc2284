"""Turning a request for a calibration into its unknowns, and refusing a wrong one before any run is paid for.

A *site* is an output, at one position if the output is a curve. A *reading* is one experiment's value at one site.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array, Frame
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from .evidence import Evidence
from .measurements import UNCENSORED, Measurements
from .unknowns import Unknowns

_LARGEST_RELATIVE_NOISE = 1000  # as a multiple of the value: readings with such a noise say nothing
_LEAST_SPECIMENS = 3  # one more than a mean and a standard deviation need


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of ``calibrate``, before it is known how many values a run gives.

    That number decides whether a plain list of readings is one curve, or one number from each of several experiments.
    """

    inputs: Inputs
    parameters: list[str]
    scatter: list[str]
    discrepancy: bool
    measured: Measurements
    output_names: list[str]
    conditions: dict[str, Array]  # input -> its value in each experiment
    positions: Array | None  # where a curve was measured, if the caller said
    noise_law: str
    keep_wild: bool
    correlation: float | None
    covariance: Any

    def likely_site_count(self) -> int:
        """Guess how many values a run gives. A list is one curve, unless it must be a reading for each experiment."""
        values = self.measured.values
        if values.ndim == 0:
            return 1
        several_conditions = any(len(column) > 1 for column in self.conditions.values())
        if values.ndim == 1 and (several_conditions or self.scatter):
            return 1
        return values.shape[-1]

    def unknowns(self, site_count: int) -> Unknowns:
        """Return the checked unknowns, for a model whose runs give ``site_count`` values."""
        evidence = self._evidence(site_count)
        evidence = evidence.with_dependence(self.correlation, self.covariance)
        evidence = evidence.with_noise_law(self.noise_law, self.keep_wild)
        unknowns = Unknowns(self.inputs, self.parameters, evidence, self.discrepancy, self.scatter)
        check_unknowns(unknowns)
        return unknowns

    def _evidence(self, site_count: int) -> Evidence:
        """Assign the readings to sites, which are several named outputs, one number, or the positions of one curve."""
        table = self._table(site_count)
        if site_count > 1 and site_count == len(self.output_names):
            no_positions = np.full(site_count, np.nan)
            return Evidence.of_table(table, np.arange(site_count), no_positions, self.output_names, self.conditions)
        if site_count == 1:
            positions = np.full(1, np.nan)
        elif self.positions is None:
            positions = np.arange(site_count, dtype=float)
        else:
            positions = self.positions
        require(len(positions) == site_count, f"along must hold {site_count} positions.")
        return Evidence.of_table(table, np.zeros(site_count, int), positions, self.output_names[:1], self.conditions)

    def _table(self, site_count: int) -> Measurements:
        """Return the measurements in the shape (experiments, sites), refusing those that do not have it."""
        values = self.measured.values
        if values.ndim == 0 or (values.ndim == 1 and site_count == 1):
            columns = 1
        else:
            columns = values.shape[-1]
        require(
            columns == site_count,
            f"the simulator gives {site_count} values, but observed has {columns}. For a Simulator's curve, give "
            "their positions in along.",
        )
        table = self.measured.in_columns(columns)
        experiments = len(table.values)
        require(
            all(len(column) == experiments for column in self.conditions.values()),
            f"conditions needs a row for each of the {experiments} experiment(s).",
        )
        return table


def read_conditions(given: Any, inputs: Inputs) -> dict[str, Array]:
    """Return the argument ``conditions`` as an array for each input that it names, with levels as their indices."""
    if given is None:
        return {}
    require(isinstance(given, Frame | Mapping), "conditions must be a DataFrame, or a dict of lists by input.")
    import pandas as pd

    lists = {name: np.atleast_1d(given[name]) for name in given}
    lengths = {len(values) for values in lists.values()}
    require(len(lengths) <= 1, "conditions needs as many values of each input as of the others.")
    frame = pd.DataFrame(lists)
    for name in frame:
        require_choice("input", name, inputs.names)
    levels = {name: own for name, own in inputs.columns.levels.items() if name in frame}
    table = Columns(list(frame), levels).array(frame, "conditions")
    return dict(zip(frame, table.T))


def check_unknowns(unknowns: Unknowns) -> None:
    """Raise an ``InputError`` if these unknowns cannot be learnt from their evidence."""
    evidence = unknowns.evidence
    _check_roles(unknowns)
    require(len(evidence.values), "there is no measurement.")
    _check_noise(evidence)
    if unknowns.scatter:
        _check_scatter(unknowns)
    if len(evidence.estimated):
        require(
            len(evidence.values) >= unknowns.size + 2,
            f"{len(evidence.values)} measurement(s) are too few to estimate the noise as well. Give noise.",
        )


def _check_roles(unknowns: Unknowns) -> None:
    """Refuse an input that cannot have the role, of parameter or condition, that it was given."""
    inputs = unknowns.inputs
    names = unknowns.parameters
    conditions = unknowns.evidence.conditions
    require(names and len(set(names)) == len(names), "parameters must list the inputs to learn, each once.")
    for name in names:
        require_choice("parameter", name, inputs.names)
        law = inputs[name]
        require(not law.discrete and not law.constant, f"the parameter {name} needs a continuous law, as its prior.")
        require(name not in conditions, f"{name} cannot be both a parameter and a condition of the experiments.")
    for name in inputs.decisions:
        require(name in conditions, f"{name} is a decision. Give its value in each experiment, as a condition.")
    for copula in inputs.dependence.copulas:
        members = set(copula.inputs or inputs.names)
        require(
            members.issubset(names) or members.isdisjoint(names),
            f"a copula joins {sorted(members)}, so all of them or none can be parameters.",
        )


def _check_noise(evidence: Evidence) -> None:
    """Refuse a stated noise that is not positive and finite, and an unknown one that no reading could show."""
    not_positive = (evidence.noise < 0) | (evidence.noise + evidence.relative <= 0)
    require(not not_positive.any(), "noise is a standard deviation, and must be positive.")
    is_infinite = np.isinf([evidence.noise, evidence.relative]).any()
    require(
        not is_infinite and evidence.relative.max() <= _LARGEST_RELATIVE_NOISE,
        f"noise is too large to compute with. Give a finite number, or at most {100 * _LARGEST_RELATIVE_NOISE:g} %.",
    )
    for output in evidence.estimated:
        sides = evidence.side[evidence.has_estimated_noise(output)]
        require(np.any(sides == UNCENSORED), "censored readings alone cannot tell the noise. Give noise.")


def _check_scatter(unknowns: Unknowns) -> None:
    """Refuse a scatter between specimens that the experiments are too few, or too short, to show."""
    scatter = unknowns.scatter
    for name in scatter:
        require_choice("parameter", name, unknowns.parameters)
    require(len(set(scatter)) == len(scatter), "scatter lists a parameter twice.")
    readings_per_specimen = np.bincount(unknowns.evidence.experiment)
    require(
        np.count_nonzero(readings_per_specimen) >= _LEAST_SPECIMENS,
        "scatter needs three or more specimens, each an experiment of its own.",
    )
    if len(unknowns.evidence.estimated):
        require(
            readings_per_specimen.max() > len(scatter),
            "with so few readings of each specimen, noise cannot be told from scatter. Give noise.",
        )
