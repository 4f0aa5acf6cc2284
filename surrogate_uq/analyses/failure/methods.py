"""The methods for a failure probability, the options that each takes, and the checks and defaults of those options."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import require_count, require_fraction
from ...inputs.joint import Inputs
from .classical import form, sampling
from .classical.subset import subset
from .defensive.allocation import Settings
from .defensive.first_stage import defensive, two_stage
from .defensive.instrumental import check_epsilon
from .result import FailureResult


class Method(NamedTuple):
    """A method is a function and the names of its options. A classical one is called as f(problem, *options, rng)."""

    function: Callable[..., FailureResult]
    options: tuple[str, ...]


_BAYESIAN_OPTIONS = ("target_cv", "epsilon", "density", "control_variate", "batch", "surrogate", "runs")
METHODS = {
    "defensive": Method(defensive, (*_BAYESIAN_OPTIONS, "cheaper")),
    "two_stage": Method(two_stage, _BAYESIAN_OPTIONS),
    "monte_carlo": Method(sampling.monte_carlo, ("target_cv",)),
    "importance": Method(sampling.importance_sampling, ("proposal", "target_cv")),
    "form": Method(form.form, ()),
    "sorm": Method(form.sorm, ()),
    "form_importance": Method(form.form_importance, ("target_cv",)),
    "subset": Method(subset, ()),
}
DESIGN_POINT_METHODS = ("form", "sorm", "form_importance")  # they follow the output's slope, which noise would swamp

_DEFAULT_CV = 0.02  # the coefficient of variation at which the default method stops
_LEAST_SUBSET_BUDGET = 200
_LEAST_BAYESIAN_BUDGET = 10


def check_options(method: str, budget: int, inputs: Inputs, options: dict[str, Any]) -> None:
    """Refuse what is wrong with a request, before any run is paid for. An option that is None was not given."""
    require_choice("method", method, METHODS)
    require_count("budget", budget, 0)
    for name, value in options.items():
        require(value is None or name in METHODS[method].options, f"method '{method}' does not take {name}.")
    _check_values(options)

    random_inputs = inputs.varying
    if method in DESIGN_POINT_METHODS:
        is_continuous = not any(law.discrete for law in random_inputs.laws.values())
        require(is_continuous, f"method '{method}' needs continuous inputs.")

    if method == "defensive" and budget == 0:  # the answer then comes from earlier runs alone
        return
    least = _least_budget(method, len(random_inputs), has_surrogate=options.get("surrogate") is not None)
    require(budget >= least, f"method '{method}' needs a budget of at least {least} runs; got {budget}.")


def _check_values(options: dict[str, Any]) -> None:
    """Refuse an option's value that no method could take."""
    if options.get("target_cv") not in (None, 0):
        require_fraction("target_cv", options["target_cv"])
    if options.get("batch") is not None:
        require_count("batch", options["batch"])
    if options.get("density") is not None:
        require_choice("density", options["density"], ["auto", "bayes", "dubourg"])
    check_epsilon(options.get("epsilon"))
    if options.get("density") == "auto":
        require(options.get("control_variate") is not False, "density='auto' needs the control variate.")


def _least_budget(method: str, d: int, has_surrogate: bool) -> int:
    """Return the fewest runs with which a method can work on ``d`` random inputs."""
    if has_surrogate or method in ("monte_carlo", "importance"):
        return 2  # for a sample variance
    search = 4 * d + 4  # room for two steps towards the design point, each with its central differences
    if method == "form":
        return search
    if method == "sorm":
        return search + d * (d - 1)  # and the second differences in the tangent plane
    if method == "form_importance":
        return 2 * search
    if method == "subset":
        return _LEAST_SUBSET_BUDGET
    return _LEAST_BAYESIAN_BUDGET


def check_system(method: str) -> None:
    """Refuse a method that cannot take a system of several outputs."""
    require(
        method not in ("two_stage", *DESIGN_POINT_METHODS),
        f"method '{method}' takes one output, not a system, which has several failure regions or a corner. Use the "
        "default method.",
    )


def settings_from(method: str, budget: int, options: dict[str, Any]) -> Settings:
    """Return the settings of defensive importance sampling, with a default for each option that is None."""
    density = options["density"]
    if density is None:
        # Any option of the published form selects that form's density.
        is_published_form = (
            method == "two_stage"
            or options["control_variate"] is False
            or options["epsilon"] is not None
            or options["surrogate"] is not None
        )
        density = "bayes" if is_published_form else "auto"

    control_variate = options["control_variate"]
    if control_variate is None:
        control_variate = density == "auto"

    target_is_default = options["target_cv"] is None and density == "auto"
    target_cv = options["target_cv"] or None  # 0 also spends the whole budget
    if target_is_default:
        target_cv = _DEFAULT_CV

    return Settings(
        target_cv=target_cv,
        target_is_default=target_is_default,
        epsilon=options["epsilon"],
        density=density,
        control_variate=control_variate,
        batch=options["batch"] or int(np.clip(budget // 10, 2, 10)),
    )
