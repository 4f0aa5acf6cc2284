"""Uncertainty studies on costly simulators. The names in ``__all__`` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "errors": ["InputError", "StudyError", "SurrogateWarning", "WaitingForRuns"],
    "results": ["Estimate"],
    "tables": ["read_table"],
    "inputs": ["copulas", "laws"],
    "inputs.joint": ["Inputs"],
    "inputs.fitting": ["fit_law"],
    "inputs.parameters": ["law_uncertainty"],
    "design.plans": ["maximin_lhs", "make_design", "extend_design"],
    "simulators.command": ["Command"],
    "simulators.simulator": ["Simulator"],
    "surrogates.linear": ["Linear"],
    "surrogates.glm": ["Logistic", "Poisson"],
    "surrogates.kriging": ["Kriging"],
    "surrogates.chaos": ["PolynomialChaos"],
    "surrogates.neural": ["NeuralNet"],
    "surrogates.auto": ["AutoSurrogate"],
    "surrogates.comparison": ["compare"],
    "surrogates.learning": ["learning_curve"],
    "surrogates.saving": ["save", "load"],
    "analyses.propagation": ["propagate"],
    "analyses.sobol": ["sobol"],
    "analyses.shapley": ["shapley"],
    "analyses.effects": ["main_effects"],
    "analyses.taylor": ["taylor"],
    "analyses.regression": ["regression_sensitivity"],
    "analyses.quantiles": ["quantile_interval", "wilks", "wilks_size"],
    "analyses.extremes": ["extreme_quantile"],
    "analyses.resampling": ["bootstrap"],
    "analyses.small_data": ["data_or_runs"],
    "analyses.failure.api": ["failure_probability"],
    "analyses.failure.expectation": ["expectation"],
    "study.pipeline": ["run_study"],
    "study.outputs": ["load_results"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from .analyses.effects import main_effects as main_effects
    from .analyses.extremes import extreme_quantile as extreme_quantile
    from .analyses.failure.api import failure_probability as failure_probability
    from .analyses.failure.expectation import expectation as expectation
    from .analyses.propagation import propagate as propagate
    from .analyses.quantiles import quantile_interval as quantile_interval, wilks as wilks, wilks_size as wilks_size
    from .analyses.regression import regression_sensitivity as regression_sensitivity
    from .analyses.resampling import bootstrap as bootstrap
    from .analyses.shapley import shapley as shapley
    from .analyses.small_data import data_or_runs as data_or_runs
    from .analyses.sobol import sobol as sobol
    from .analyses.taylor import taylor as taylor
    from .design.plans import extend_design as extend_design, make_design as make_design, maximin_lhs as maximin_lhs
    from .errors import (
        InputError as InputError,
        StudyError as StudyError,
        SurrogateWarning as SurrogateWarning,
        WaitingForRuns as WaitingForRuns,
    )
    from .inputs import copulas as copulas, laws as laws
    from .inputs.fitting import fit_law as fit_law
    from .inputs.joint import Inputs as Inputs
    from .inputs.parameters import law_uncertainty as law_uncertainty
    from .results import Estimate as Estimate
    from .simulators.command import Command as Command
    from .simulators.simulator import Simulator as Simulator
    from .study.outputs import load_results as load_results
    from .study.pipeline import run_study as run_study
    from .surrogates.auto import AutoSurrogate as AutoSurrogate
    from .surrogates.chaos import PolynomialChaos as PolynomialChaos
    from .surrogates.comparison import compare as compare
    from .surrogates.glm import Logistic as Logistic, Poisson as Poisson
    from .surrogates.kriging import Kriging as Kriging
    from .surrogates.learning import learning_curve as learning_curve
    from .surrogates.linear import Linear as Linear
    from .surrogates.neural import NeuralNet as NeuralNet
    from .surrogates.saving import load as load, save as save
    from .tables import read_table as read_table
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
