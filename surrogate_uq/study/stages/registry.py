"""The registry of analyses, by section name, in the order of the report. Those that buy runs are made first."""

from .base import Stage
from .classical import BootstrapStage, ExtremeStage, QuantileStage, TaylorStage, WilksStage
from .data import DataOrRunsStage, DataUncertaintyStage
from .distribution import PropagationStage, RegressionStage, SensitivityStage
from .failure import ExpectationStage, FailureStage

STAGES: dict[str, type[Stage]] = {
    "propagation": PropagationStage,
    "sensitivity": SensitivityStage,
    "regression": RegressionStage,
    "taylor": TaylorStage,
    "wilks": WilksStage,
    "quantile": QuantileStage,
    "extreme": ExtremeStage,
    "bootstrap": BootstrapStage,
    "expectation": ExpectationStage,
    "failure": FailureStage,
    "data_or_runs": DataOrRunsStage,
    "data_uncertainty": DataUncertaintyStage,
}
