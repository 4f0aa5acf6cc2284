"""Uncertainty studies on costly simulators. The names in ``__all__`` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.2.0"

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "core.errors": ["InputError", "StudyError", "SurrogateWarning", "WaitingForRuns"],
    "core.results": ["Estimate"],
    "tables.reading": ["read_table"],
    "inputs": ["copulas", "laws"],
    "inputs.joint": ["Inputs"],
    "inputs.fitting.ranking": ["fit_law"],
    "inputs.fitting.parameters": ["law_uncertainty"],
    "design.plans": ["maximin_lhs", "make_design", "extend_design"],
    "simulators.coupling.command": ["Command"],
    "simulators.simulator": ["Simulator"],
    "surrogates.linear": ["Linear"],
    "surrogates.glm": ["Logistic", "Poisson"],
    "surrogates.kriging.estimator": ["Kriging"],
    "surrogates.chaos.estimator": ["PolynomialChaos"],
    "surrogates.field.estimator": ["FieldSurrogate"],
    "surrogates.multifidelity": ["MultiFidelity"],
    "surrogates.trees": ["BoostedTrees"],
    "surrogates.neural": ["NeuralNet"],
    "surrogates.selection.auto": ["AutoSurrogate"],
    "surrogates.selection.comparison": ["compare"],
    "surrogates.base": ["Surrogate", "learning_curve"],
    "core.codec": ["stored_as"],
    "surrogates.saving": ["save", "load"],
    "analyses.propagation.monte_carlo": ["propagate"],
    "analyses.sensitivity.sobol": ["sobol"],
    "analyses.sensitivity.shapley": ["shapley"],
    "analyses.sensitivity.effects": ["main_effects"],
    "analyses.propagation.taylor": ["taylor"],
    "analyses.sensitivity.regression": ["regression_sensitivity"],
    "analyses.samples.quantiles": ["quantile_interval", "wilks", "wilks_size"],
    "analyses.samples.extremes": ["extreme_quantile"],
    "analyses.samples.resampling": ["bootstrap"],
    "analyses.samples.small_data": ["data_or_runs"],
    "analyses.failure.api": ["failure_probability"],
    "analyses.failure.defensive.expectation": ["expectation"],
    "analyses.calibration.api": ["calibrate"],
    "analyses.adaptive.api": ["adaptive_design"],
    "analyses.optimization.api": ["optimize"],
    "inputs.laws.choice": ["choose"],
    "study.pipeline": ["run_study"],
    "study.results.folder": ["load_results"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from .analyses.adaptive.api import adaptive_design as adaptive_design
    from .analyses.calibration.api import calibrate as calibrate
    from .analyses.failure.api import failure_probability as failure_probability
    from .analyses.failure.defensive.expectation import expectation as expectation
    from .analyses.optimization.api import optimize as optimize
    from .analyses.propagation.monte_carlo import propagate as propagate
    from .analyses.propagation.taylor import taylor as taylor
    from .analyses.samples.extremes import extreme_quantile as extreme_quantile
    from .analyses.samples.quantiles import (
        quantile_interval as quantile_interval,
        wilks as wilks,
        wilks_size as wilks_size,
    )
    from .analyses.samples.resampling import bootstrap as bootstrap
    from .analyses.samples.small_data import data_or_runs as data_or_runs
    from .analyses.sensitivity.effects import main_effects as main_effects
    from .analyses.sensitivity.regression import regression_sensitivity as regression_sensitivity
    from .analyses.sensitivity.shapley import shapley as shapley
    from .analyses.sensitivity.sobol import sobol as sobol
    from .core.codec import stored_as as stored_as
    from .core.errors import (
        InputError as InputError,
        StudyError as StudyError,
        SurrogateWarning as SurrogateWarning,
        WaitingForRuns as WaitingForRuns,
    )
    from .core.results import Estimate as Estimate
    from .design.plans import extend_design as extend_design, make_design as make_design, maximin_lhs as maximin_lhs
    from .inputs import copulas as copulas, laws as laws
    from .inputs.fitting.parameters import law_uncertainty as law_uncertainty
    from .inputs.fitting.ranking import fit_law as fit_law
    from .inputs.joint import Inputs as Inputs
    from .inputs.laws.choice import choose as choose
    from .simulators.coupling.command import Command as Command
    from .simulators.simulator import Simulator as Simulator
    from .study.pipeline import run_study as run_study
    from .study.results.folder import load_results as load_results
    from .surrogates.base import Surrogate as Surrogate, learning_curve as learning_curve
    from .surrogates.chaos.estimator import PolynomialChaos as PolynomialChaos
    from .surrogates.field.estimator import FieldSurrogate as FieldSurrogate
    from .surrogates.glm import Logistic as Logistic, Poisson as Poisson
    from .surrogates.kriging.estimator import Kriging as Kriging
    from .surrogates.linear import Linear as Linear
    from .surrogates.multifidelity import MultiFidelity as MultiFidelity
    from .surrogates.neural import NeuralNet as NeuralNet
    from .surrogates.saving import load as load, save as save
    from .surrogates.selection.auto import AutoSurrogate as AutoSurrogate
    from .surrogates.selection.comparison import compare as compare
    from .surrogates.trees import BoostedTrees as BoostedTrees
    from .tables.reading import read_table as read_table
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
