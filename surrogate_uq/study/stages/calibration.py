"""Calibration, which comes before the other analyses and gives them their laws."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ...analyses.calibration.api import at_positions, check_unknowns, infer
from ...analyses.calibration.likelihood import Unknowns
from ...analyses.calibration.result import Calibration
from ...core.errors import located, require
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import jsonable
from ...simulators.campaign import MANUAL
from ...simulators.curves import Curve
from ...simulators.outcome import digest
from ...simulators.run_table import RunTable
from ..context import Context, Source
from ..file.measurements import read_evidence
from ..file.schema import Count, Positive, TableSection
from ..file.study import Study
from .resumable import resumable


class CalibrationSection(TableSection):
    data: str
    parameters: Annotated[list[str], Field(min_length=1)]
    noise: Positive | str | dict[str, Positive | str] | None = None
    discrepancy: bool = False
    budget: Annotated[int, Field(ge=0, le=10**5)] = 100
    batch: Count | None = None

    def unknowns(self, study: Study) -> tuple[Unknowns, list[Note]]:
        """Checked, as far as can be without a run."""
        with located("calibration"):
            evidence, notes = read_evidence(study.path.parent / self.data, self.dialect, study, self.noise)
            check_unknowns(unknowns := Unknowns(study.inputs, self.parameters, evidence, self.discrepancy))
            for k, name in enumerate(evidence.names):
                stated = (
                    study.outputs.grids[name].positions
                    if name in study.outputs.grids
                    else study.outputs.specs[name].get("grid")
                )
                if isinstance(stated, list | np.ndarray):
                    at_positions(np.empty(0), np.array(stated), evidence.positions[evidence.outputs == k], name)
        return unknowns, notes

    def most_runs(self, study: Study) -> int:
        return self.budget * study.can_run

    def check_first_run(self, context: Context) -> None:
        """Only a run shows how far a curve reaches, so one is made before the others are paid for."""
        evidence, X, campaign = self.unknowns(context.study)[0].evidence, context.design_points()[:1], context.campaign
        if np.isnan(evidence.positions).all() or not len(X) or campaign.code == MANUAL:
            return
        (run,) = campaign.run(X, "design")
        for k, name in enumerate(evidence.names):
            curve, positions = run.outputs.get(name), evidence.positions[evidence.outputs == k]
            if isinstance(curve, Curve) and not any(
                other.status == "ok" and other is not run for other in campaign.runs
            ):
                with located("calibration"):
                    at_positions(np.empty(0), curve.positions, positions, name)

    def run(self, context: Context) -> Calibration:
        study, campaign, (unknowns, notes) = context.study, context.campaign, self.unknowns(context.study)
        evidence, batch = (
            unknowns.evidence,
            self.batch or (max(self.budget // 4, 2) if campaign.code == MANUAL else None),
        )

        def at_sites(table: RunTable) -> Array:
            Y = np.empty((len(table), len(evidence.outputs)))
            for k, name in enumerate(evidence.names):
                own, grid = evidence.outputs == k, study.outputs.grids.get(name)
                require(
                    np.isnan(evidence.positions[own]).all() == (grid is None),
                    f"calibration: {name} is a {'curve' if grid else 'number'}, but its measurements have "
                    f"{'no ' * bool(grid)}positions.",
                )
                Y[:, own] = (
                    at_positions(table.outputs[name], grid.positions, evidence.positions[own], name)
                    if grid
                    else table.outputs[name][:, None]
                )
            return Y

        def analysis(simulator: Source | None, runs: tuple[Array, Array], rng: np.random.Generator) -> Calibration:
            return infer(unknowns, simulator, runs, self.budget, batch, rng)

        if self.most_runs(study):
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
            settings = ["calibration", data, evidence.names, self.parameters, self.discrepancy, self.budget]
            result = resumable(context, "calibration", "calibration", settings, analysis, at_sites)
        else:
            runs = context.runs()
            result = analysis(None, (runs.X, at_sites(runs)), study.rng("calibration"))
        return result.warned(*notes)
