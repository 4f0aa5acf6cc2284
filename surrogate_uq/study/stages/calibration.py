"""Calibration, which comes before the other analyses and gives them their laws."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from ...analyses.calibration.api import check_unknowns, infer
from ...analyses.calibration.evidence import Evidence
from ...analyses.calibration.result import Calibration
from ...analyses.calibration.unknowns import Unknowns
from ...core.errors import InputError, located, require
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

_FIRST_RUNS = 3


class CalibrationSection(TableSection):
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
        """Checked, as far as can be without a run. ``settled`` says that the runs have shown their curves' dates."""
        with located("calibration"):
            evidence, notes = read_evidence(
                study.path.parent / self.data, self.dialect, study, self.noise, stated_codes(self.no_data), settled
            )
            evidence = evidence.with_dependence(self.correlation, self.covariance)
            evidence = evidence.with_noise_law(self.noise_law, self.keep_wild)
            check_unknowns(
                unknowns := Unknowns(study.inputs, self.parameters, evidence, self.discrepancy, self.scatter)
            )
            for k, name in enumerate(evidence.names):
                stated = (
                    study.outputs.grids[name].positions
                    if name in study.outputs.grids
                    else study.outputs.specs[name].get("grid")
                )
                if isinstance(stated, list | np.ndarray) and not study.outputs.stated_own_end(name):
                    require_within(np.array(stated), evidence.positions[evidence.outputs == k], name)
        return unknowns, notes

    def most_runs(self, study: Study) -> int:
        return self.budget * study.can_run

    def check_first_run(self, context: Context) -> None:
        """Only a run shows an output's shape and reach, so one is made before the others are paid for.

        A curve that does not reach the measurements may have its own end, so a second run must end alike for them to be
        refused.
        """
        campaign = context.campaign
        if campaign.code == MANUAL or sum(run.status == "ok" for run in campaign.runs) > _FIRST_RUNS:
            return
        refusals = []
        for x in context.design_points()[: campaign.policy.give_up_after]:
            (run,) = campaign.run(x[None], "design")
            if run.status != "ok":
                continue
            outputs = context.study.outputs
            outputs.settle_calendars(one.readings for one in campaign.runs)
            evidence = self.unknowns(context.study, settled=True)[0].evidence
            _check_shapes(evidence, run.outputs)
            refusals.append(_out_of_reach(evidence, run.outputs, outputs.calendars))
            if not refusals[-1] or len(refusals) == 2:
                break
        if len(refusals) == 2 and refusals[0] == refusals[1]:
            raise InputError(refusals[0])

    def run(self, context: Context) -> Calibration:
        study, campaign, (unknowns, notes) = context.study, context.campaign, self.unknowns(context.study, settled=True)
        evidence, batch = (
            unknowns.evidence,
            self.batch or (max(self.budget // 4, 2) if campaign.code == MANUAL else None),
        )

        # A curve has no derivatives.
        only_numbers = np.isnan(evidence.positions).all()

        def at_sites(table: RunTable) -> Array:
            Y = np.empty((len(table), len(evidence.outputs)))
            for k, name in enumerate(evidence.names):
                own, grid = evidence.outputs == k, study.outputs.grids.get(name)
                _require_shape(name, grid is not None, evidence.positions[own])
                Y[:, own] = (
                    table.read_at(name, grid, evidence.positions[own], measured=True)
                    if grid
                    else table.outputs[name][:, None]
                )
            return Y

        def gradients(X: Array) -> Array | None:
            table = context.runs()
            if not table.gradients.keys() >= set(evidence.names):  # a mode mixes all the outputs, so it needs them all
                return None
            size = spread(table.X)
            rows = KDTree(table.X / size).query(X / size)[1]  # a template may have rounded the points
            of_outputs = np.stack([table.gradients[name] for name in evidence.names], axis=2)
            return of_outputs[rows][..., evidence.outputs]

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Calibration:
            table = context.runs()
            trusted = list(table.X[np.isin(table.numbers, list(study.marks.trusted))])
            known = gradients if only_numbers else None
            return infer(unknowns, simulator, runs, self.budget, batch, rng, gradients=known, trusted=trusted)

        if study.can_run:  # with no budget too: its runs are recorded, so that later ones do not move the posterior
            data = digest(
                jsonable(
                    [
                        evidence.values,
                        evidence.experiment,
                        evidence.site,
                        evidence.noise,
                        evidence.positions,
                        evidence.conditions,
                    ]
                )
            )
            settings = ["calibration", data, evidence.names, sorted(self.parameters), self.discrepancy, self.budget]
            further = self.model_dump(
                include={"correlation", "covariance", "scatter", "noise_law", "keep_wild"}, exclude_defaults=True
            )
            if study.marks.trusted:
                further["trusted"] = sorted(study.marks.trusted)
            if further or evidence.side.any() or evidence.relative.any():  # without them, an earlier result stands
                settings.append(digest(jsonable([further, evidence.side, evidence.relative])))
            result = resumable(context, "calibration", "calibration", settings, analysis, at_sites, batch)
        else:
            runs = context.runs()
            result = analysis(None, (runs.X, at_sites(runs)), study.rng("calibration"))
        return result.warned(*notes)


def _require_shape(name: str, is_curve: bool, positions: Array) -> None:
    cure = f" Add a column named as its along, or title its columns like {name}@0.5." * is_curve
    require(
        np.isnan(positions).all() != is_curve,
        f"calibration: {name} is a {'curve' if is_curve else 'number'}, but its measurements have "
        f"{'no ' * is_curve}positions.{cure}",
    )


def _check_shapes(evidence: Evidence, outputs: Mapping[str, Any]) -> None:
    for k, name in enumerate(evidence.names):
        if name in outputs:
            _require_shape(name, isinstance(outputs[name], Curve), evidence.positions[evidence.outputs == k])


def _out_of_reach(evidence: Evidence, outputs: Mapping[str, Any], calendars: Mapping[str, Calendar]) -> str:
    """Why a run's curves cannot be compared with the measurements; empty if they can."""
    try:
        for k, name in enumerate(evidence.names):
            if isinstance(curve := outputs.get(name), Curve):
                require_within(curve.positions, evidence.positions[evidence.outputs == k], name, calendars.get(name))
    except InputError as error:
        return f"calibration: {error}"
    return ""
