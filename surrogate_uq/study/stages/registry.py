"""The registry of analyses: a new one needs its own file, and an entry here."""

from ..results.fidelity import FIDELITY_PRESENTATION
from ..results.presentation import Presentation
from .base import Stage
from .data import DataOrRunsStage, DataUncertaintyStage
from .distribution import PropagationStage, RegressionStage, SensitivityStage
from .expectation import ExpectationStage
from .failure import FailureStage
from .samples import BootstrapStage, ExtremeStage, QuantileStage, WilksStage
from .taylor import TaylorStage

# By the names of their sections in a study file, in the order of the report. They are made in this order too, except
# that those which buy runs come first.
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


def presentation_of(key: str) -> Presentation:
    """Return how the result with this key in results.json is shown: as its stage says, or else by the defaults."""
    stated = {"fidelity": FIDELITY_PRESENTATION}  # the one result of an output that no stage makes
    for stage in STAGES.values():
        stated.update(stage.presentation)
    return stated.get(key, Presentation()).with_defaults(key)
