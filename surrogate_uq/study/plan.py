"""The first step: from a study file to a checked study and its analyses."""

import os
from dataclasses import dataclass
from typing import Any

from ..core import catalogue
from ..core.errors import located, require
from ..inputs.joint import require_decided
from .adaptive import is_refined
from .file.loading import read_study
from .file.schema import parse, parse_if_given
from .file.study import Study
from .stages.base import Stage
from .stages.calibration import CalibrationSection
from .stages.optimization import OptimizeSection
from .stages.registry import STAGES


@dataclass(frozen=True)
class Plan:
    """All that a study file says: the study, and what is asked of it."""

    study: Study
    stages: list[Stage]  # in the order of the report
    calibration: CalibrationSection | None
    optimize: OptimizeSection | None


def load_plan(path: str | os.PathLike[str], *, detect_rounding: bool = True) -> Plan:
    """Read a study file, and raise ``InputError`` for any fault that can be found without a run.

    ``detect_rounding`` says whether measurements that look rounded are fitted as intervals.
    """
    study, document = read_study(path, ["calibration", "optimize", *STAGES], detect_rounding)
    with located(str(study.path)):
        calibration = parse_if_given(CalibrationSection, document, "calibration")
        if calibration:
            calibration.unknowns(study)  # building them checks the section

        optimize = parse_if_given(OptimizeSection, document, "optimize")
        if optimize:
            optimize.problem(study)  # building it checks the section
        else:
            require_decided(study.inputs)

        stages = []
        for key, kind in STAGES.items():
            stages += _read_stages(study, key, kind, document.get(key, kind.by_default))
        require(
            not study.design.budget or any(map(is_refined, stages)),
            "design.budget buys runs for the distribution or the indices, and neither is asked of a surrogate. "
            "Use runs.",
        )

    for stage in stages:
        if study.seeded and stage.takes_differences and stage.most_runs(study):
            study.notes.append(catalogue.DIFFERENCES_OF_NOISE(label=stage.label))
    return Plan(study, stages, calibration, optimize)


def _read_stages(study: Study, key: str, kind: type[Stage], given: Any) -> list[Stage]:
    """Return the checked stages that the file gives under ``key``: as true or false, a table, or a list of tables."""
    if given is False:
        return []
    if given is True:
        entries: list[Any] = [{}]
    elif isinstance(given, list):
        entries = given
    else:
        entries = [given]
    require(kind.many or len(entries) <= 1, f"{key} can be given only once; write it [{key}].")

    stages = []
    for number, entry in enumerate(entries, 1):
        place = key
        if len(entries) > 1:
            place = f"{key} #{number}"
        stage = parse(kind, entry, place)
        with located(place):
            stage.outputs(study)  # listing them checks the key ``output``
            stage.check(study)
        stages.append(stage)
    return stages
