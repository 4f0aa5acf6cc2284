"""The first step: from a study file to a checked study and its analyses."""

import os
from dataclasses import dataclass

from ..core.errors import located, require
from .file.loading import read_study
from .file.schema import parse
from .file.study import Study
from .stages.base import Stage
from .stages.calibration import CalibrationSection
from .stages.registry import STAGES


@dataclass(frozen=True)
class Plan:
    study: Study
    stages: list[Stage]
    calibration: CalibrationSection | None


def load_plan(path: str | os.PathLike[str], *, detect_rounding: bool = True) -> Plan:
    study, document = read_study(path, ["calibration", *STAGES], detect_rounding)
    stages = []
    with located(str(study.path)):
        calibration = (
            parse(CalibrationSection, document["calibration"], "calibration") if "calibration" in document else None
        )
        if calibration:
            calibration.unknowns(study)
        for key, kind in STAGES.items():
            given = document.get(key, kind.by_default)
            entries = [] if given is False else [{}] if given is True else given if isinstance(given, list) else [given]
            require(kind.many or len(entries) <= 1, f"{key} can be given only once; write it [{key}].")
            for number, entry in enumerate(entries, 1):
                place = f"{key} #{number}" if len(entries) > 1 else key
                stages.append(parse(kind, entry, place))
                with located(place):
                    stages[-1].outputs(study)
                    stages[-1].check(study)
    return Plan(study, stages, calibration)
