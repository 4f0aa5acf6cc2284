"""The [calibration] section of a study. It comes before the other analyses, and gives them the inputs' laws.

A *site* is something that was measured: an output, at one position if the output is a curve.
"""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from ...analyses.calibration.api import infer
from ...analyses.calibration.evidence import Evidence
from ...analyses.calibration.request import check_unknowns
from ...analyses.calibration.result import Calibration
from ...analyses.calibration.unknowns import Unknowns
from ...core.errors import InputError, located
from ...core.no_data import stated_codes
from ...core.notes import Note
from ...core.numeric import Array, spread
from ...core.results import jsonable
from ...simulators.campaign import MANUAL
from ...simulators.curves.curve import Curve, require_within
from ...simulators.outcome import digest
from ...simulators.run_table import RunTable
from ...tables.dates import Calendar
from ..context import Context, Source
from ..file.measurements import read_evidence
from ..file.schema import Count, Positive, TableSection
from ..file.study import Study
from .resumable import resumable

_FIRST_RUNS = 3  # a study with more good runs than this is past the check of its first ones
_MANUAL_BATCHES = 4  # a user who makes the runs by hand is asked for the budget in about so many batches


class CalibrationSection(TableSection):
    """The keys of [calibration], which docs/calibration.md describes, and the running of it."""

    data: str
    parameters: Annotated[list[str], Field(min_length=1)]
    noise: Positive | str | dict[str, Positive | str] | None = None
    noise_law: str = "normal"
    keep_wild: bool = False
    no_data: float | list[float] | None = None
    correlation: float | None = None
    covariance: list[list[float]] | None = None
    scatter: list[str] = []
    discrepancy: bool = False
    budget: Annotated[int, Field(ge=0, le=10**5)] = 100
    batch: Count | None = None

    def unknowns(self, study: Study, settled: bool = False) -> tuple[Unknowns, list[Note]]:
        """Read the measurements, and return the unknowns and the warnings, checked as far as can be without a run.

        ``settled`` says that the runs have shown which dates their curves' positions stand for.
        """
        with located("calibration"):
            path = study.path.parent / self.data
            evidence, notes = read_evidence(path, self.dialect, study, self.noise, stated_codes(self.no_data), settled)
            evidence = evidence.with_dependence(self.correlation, self.covariance)
            evidence = evidence.with_noise_law(self.noise_law, self.keep_wild)
            unknowns = Unknowns(study.inputs, self.parameters, evidence, self.discrepancy, self.scatter)
            check_unknowns(unknowns)
            _check_stated_grids(evidence, study)
        return unknowns, notes

    def most_runs(self, study: Study) -> int:
        """Return the most runs that the calibration may add to the design."""
        if not study.can_run:
            return 0
        return self.budget

    def check_first_run(self, context: Context) -> None:
        """Make the design's first run or two, and refuse measurements that they cannot be compared with.

        Only a run shows an output's shape and reach, so one is made before the others are paid for. A curve that does
        not reach the measurements may have its own end, so a second run must end alike for them to be refused.
        """
        campaign = context.campaign
        outputs = context.study.outputs
        good_runs = sum(run.status == "ok" for run in campaign.runs)
        if campaign.code == MANUAL or good_runs > _FIRST_RUNS:
            return
        first_refusal = None
        for x in context.design_points()[: campaign.policy.give_up_after]:
            (run,) = campaign.run(x[None], "design")
            if run.status != "ok":
                continue
            outputs.settle_calendars(one.readings for one in campaign.runs)
            unknowns, _ = self.unknowns(context.study, settled=True)
            _check_shapes(unknowns.evidence, run.outputs)
            refusal = _out_of_reach(unknowns.evidence, run.outputs, outputs.calendars)
            if refusal is None:
                return
            if first_refusal is None:
                first_refusal = refusal
            elif refusal == first_refusal:
                raise InputError(refusal)
            else:  # the curves have their own ends
                return

    def run(self, context: Context) -> Calibration:
        """Return the posterior, buying further runs if the study has a simulator."""
        study = context.study
        unknowns, notes = self.unknowns(study, settled=True)
        evidence = unknowns.evidence
        at_sites = partial(_outputs_at_sites, evidence, study)

        batch = self.batch
        if batch is None and context.campaign.code == MANUAL:
            batch = max(self.budget // _MANUAL_BATCHES, 2)
        gradients = None
        if np.isnan(evidence.site_position).all():  # a curve has no derivatives
            gradients = partial(_gradients_at_sites, evidence, context)

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Calibration:
            table = context.runs()
            trusted = list(table.X[np.isin(table.numbers, list(study.marks.trusted))])
            return infer(unknowns, simulator, runs, self.budget, batch, rng, gradients=gradients, trusted=trusted)

        if study.can_run:  # with no budget too: its runs are recorded, so that later ones do not move the posterior
            settings = self._settings(evidence, study)
            result = resumable(context, "calibration", "calibration", settings, analysis, at_sites, batch)
        else:
            table = context.runs()
            result = analysis(None, (table.X, at_sites(table)), study.rng("calibration"))
        return result.warned(*notes)

    def _settings(self, evidence: Evidence, study: Study) -> list[Any]:
        """Return all that the result depends on, besides the runs.

        This list keys the stored result and seeds the random stream, so its form is part of the stored format.
        """
        data = [
            evidence.values,
            evidence.experiment,
            evidence.site,
            evidence.noise,
            evidence.site_position,
            evidence.conditions,
        ]
        settings = [
            "calibration",
            digest(jsonable(data)),
            evidence.names,
            sorted(self.parameters),
            self.discrepancy,
            self.budget,
        ]
        # The rest is only added where it is used, so that a result stands that was stored before these keys existed.
        options = self.model_dump(
            include={"correlation", "covariance", "scatter", "noise_law", "keep_wild"}, exclude_defaults=True
        )
        if study.marks.trusted:
            options["trusted"] = sorted(study.marks.trusted)
        if options or evidence.side.any() or evidence.relative.any():
            settings.append(digest(jsonable([options, evidence.side, evidence.relative])))
        return settings


def _outputs_at_sites(evidence: Evidence, study: Study, table: RunTable) -> Array:
    """Return the outputs of the runs in ``table`` where they were measured, shape (runs, sites)."""
    Y = np.empty((len(table), len(evidence.site_output)))
    for k, name in enumerate(evidence.names):
        own = evidence.site_output == k
        positions = evidence.site_position[own]
        grid = study.outputs.grids.get(name)
        _require_shape(name, grid is not None, positions)
        if grid:
            Y[:, own] = table.read_at(name, grid, positions, measured=True)
        else:
            Y[:, own] = table.outputs[name][:, None]
    return Y


def _gradients_at_sites(evidence: Evidence, context: Context, X: Array) -> Array | None:
    """Return the simulator's derivatives at points that have been run, shape (n, inputs, sites).

    The emulator mixes all the measured outputs, so the result is None unless each of them has derivatives.
    """
    table = context.runs()
    if not all(name in table.gradients for name in evidence.names):
        return None
    scale = spread(table.X)
    _, rows = KDTree(table.X / scale).query(X / scale)  # the nearest runs, as a template may have rounded the points
    by_output = np.stack([table.gradients[name] for name in evidence.names], axis=2)
    return by_output[rows][..., evidence.site_output]


def _measured_positions(evidence: Evidence) -> dict[str, Array]:
    """Return the positions at which each output was measured. They are NaN for an output that is one number."""
    return {name: evidence.site_position[evidence.site_output == k] for k, name in enumerate(evidence.names)}


def _check_stated_grids(evidence: Evidence, study: Study) -> None:
    """Refuse a measurement outside its curve, where the curve's positions are known and it has no end of its own."""
    outputs = study.outputs
    for name, positions in _measured_positions(evidence).items():
        stated: Any
        if name in outputs.grids:
            stated = outputs.grids[name].positions
        else:
            stated = outputs.specs[name].get("grid")
        if isinstance(stated, list | np.ndarray) and not outputs.stated_own_end(name):
            require_within(np.array(stated), positions, name)


def _check_shapes(evidence: Evidence, outputs: Mapping[str, Any]) -> None:
    """Refuse the measurements of any of one run's ``outputs`` that is a curve where they are not, or the reverse."""
    for name, positions in _measured_positions(evidence).items():
        if name in outputs:
            _require_shape(name, isinstance(outputs[name], Curve), positions)


def _require_shape(name: str, is_curve: bool, positions: Array) -> None:
    """Refuse measurements of a curve that have no positions, and measurements of a number that have some."""
    has_positions = not np.isnan(positions).all()
    if is_curve and not has_positions:
        raise InputError(
            f"calibration: {name} is a curve, but its measurements have no positions. Add a column named as its along, "
            f"or title its columns like {name}@0.5."
        )
    if has_positions and not is_curve:
        raise InputError(f"calibration: {name} is a number, but its measurements have positions.")


def _out_of_reach(evidence: Evidence, outputs: Mapping[str, Any], calendars: Mapping[str, Calendar]) -> str | None:
    """Return the message that one run's curves do not reach the measurements, or None if they do."""
    try:
        for name, positions in _measured_positions(evidence).items():
            curve = outputs.get(name)
            if isinstance(curve, Curve):
                require_within(curve.positions, positions, name, calendars.get(name))
    except InputError as error:
        return f"calibration: {error}"
    return None
