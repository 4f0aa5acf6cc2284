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
    pass
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
