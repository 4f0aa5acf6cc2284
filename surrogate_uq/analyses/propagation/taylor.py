"""Moments by Taylor expansion, laid out as the uncertainty budget of the GUM (JCGM 100)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from ...core import catalogue, plotting as plotting
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array, require_count, require_fraction
from ...core.results import Result, percent
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ..posterior.adapter import Adapter, ModelLike
from ..posterior.number import Model
from .differences import Stencil
from .input_moments import InputMoments

_FREE_CHECKS = 4096  # random points that test the expansion, if the model's calls cost nothing
_COSTLY_CHECKS = 8

# These only decide whether there is a warning.
_TOLERANCE = 0.1  # of the standard deviation, by which the expansion's moments may be off
_POINTWISE_TOLERANCES = 3  # by which its values may be off, since their errors partly cancel in the moments
_ENOUGH_FOR_MOMENTS = 1000  # checks; fewer are compared value by value
_NOTABLE_ROUNDING = 0.05  # of the standard deviation
_FEW_DISTINCT = 0.75  # of the stencil's outputs: fewer distinct values show that the solver prints few digits


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Taylor(Result):
    """An output's moments and uncertainty budget, as plain floats.

    With several outputs these describe the first, and ``outputs`` has one result for each.
    ``expanded_uncertainty`` is ``coverage_factor`` · ``std``, with Welch and Satterthwaite's degrees of freedom.
    """

    mean: float
    std: float
    sensitivity: dict[str, float]
    importance: dict[str, float]
    budget: dict[str, dict[str, Any]]
    degrees_of_freedom: float
    coverage_factor: float
    expanded_uncertainty: float
    level: float
    order: int
    n_runs: int
    covariance: Array
    outputs: tuple["Taylor", ...] = ()

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        width = self.expanded_uncertainty
        decimals = 12
        if width > 0:
            decimals = int(1 - np.floor(np.log10(width)))  # which gives the uncertainty two digits
        value = f"{_rounded(self.mean, decimals)} ± {_rounded(width, decimals)}"
        if unit:
            value += f" {unit}"
        text = f"By Taylor expansion of order {self.order}, {name} is {value}"
        text += f" (k = {self.coverage_factor:.2f}, {percent(self.level)})"
        if self.warnings:
            text += ", but see its warning"
        return f"{text}."

    def rows(self) -> dict[str, dict[str, Any]]:
        total = {"value": self.mean, "standard_uncertainty": self.std, "degrees_of_freedom": self.degrees_of_freedom}
        return self.budget | {"(output)": total}

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.importance}, "importance factor")


def _rounded(value: float, decimals: int) -> str:
    """Return a value as text, rounded to so many decimals, which may be negative."""
    if 0 <= decimals <= 8:
        return f"{round(value, decimals):.{decimals}f}"
    return f"{round(value, decimals):.10g}"


def run_count(d: int, order: int, check: int) -> int:
    """Return the most runs that an expansion in ``d`` inputs takes, with ``check`` runs to test it."""
    count = 1 + 4 * d + check
    if order == 2:
        count += 2 * d * (d - 1)
    return count


def check_inputs(inputs: Inputs) -> None:
    """Refuse inputs that include a category."""
    names = ", ".join(inputs.columns.levels)
    require(not names, f"a category has no derivative ({names}), so there is no Taylor expansion. Use propagation.")


@dataclass(frozen=True)
class _Expansion:
    """The outputs' Taylor polynomials about the inputs' means. The first axis of each array is over the outputs."""

    values: Array
    gradients: Array
    hessians: Array  # 0 at the first order
    omitted_hessians: Array  # the curvature that the stencil showed, but that this order leaves out
    rounding_errors: Array  # of the gradients

    @classmethod
    def of(cls, stencil: Stencil, Y: Array, checked: Array, means: Array, order: int) -> "_Expansion":
        """Return the polynomials from the outputs ``Y`` at the stencil's points, and ``checked`` at random ones."""
        derivatives = [stencil.derivatives(y, elsewhere) for y, elsewhere in zip(Y.T, checked.T)]
        gradients = np.array([one.gradient for one in derivatives])
        measured_hessians = np.array([one.hessian for one in derivatives])
        hessians = measured_hessians if order == 2 else 0 * measured_hessians
        shift = means - stencil.centre  # an integer input is run at whole values, so its centre is not its mean
        return cls(
            values=Y[0] + gradients @ shift + hessians @ shift @ shift / 2,
            gradients=gradients + hessians @ shift,
            hessians=hessians,
            omitted_hessians=measured_hessians - hessians,
            rounding_errors=np.array([one.rounding_error for one in derivatives]),
        )

    def at(self, k: int, delta: Array) -> Array:
        """Return output k's polynomial (n,) at points that lie ``delta`` (n, d) from the means."""
        return self.values[k] + delta @ self.gradients[k] + np.sum(delta @ self.hessians[k] * delta, axis=1) / 2


def taylor(
    model: ModelLike, inputs: Inputs, *, order: int = 1, level: float = 0.95, check: int | None = None
) -> Taylor:
    """Mean, standard deviation and uncertainty budget from derivatives at the inputs' means.

    It makes one batch of 1 + 4d calls, 2d(d − 1) more for ``order=2``, and ``check`` Monte Carlo calls that test the
    expansion: by default 4096 on a surrogate or formula, and 8 on anything that might be costly.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    order : 1 or 2
    level : float
        Of the expanded uncertainty.
    check : int, optional

    Returns
    -------
    Taylor
        With ``mean``, ``std``, ``sensitivity``, ``budget`` and ``expanded_uncertainty``.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 4.1.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> round(uq.taylor(lambda X: X.sum(axis=1), inputs).std, 6)
    5.0
    """
    wrapped = Model(model, inputs)
    inputs = wrapped.inputs
    check_inputs(inputs)
    require(order in (1, 2), f"order must be 1 or 2; got {order!r}.")
    require_fraction("level", level)
    if check is None:
        check = _FREE_CHECKS if wrapped.free else _COSTLY_CHECKS
    require_count("check", check, 0)

    moments = InputMoments(inputs)
    stencil = Stencil.around(inputs, moments.means, moments.stds, order)
    check_points = inputs.at_normal(normal_stream(len(inputs), np.random.default_rng(0))(check))
    Y, checked = _run_in_one_batch(wrapped, stencil.points, check_points)
    expansion = _Expansion.of(stencil, Y, checked, moments.means, order)
    covariance = moments.of_quadratics(expansion.gradients, expansion.hessians)

    results = []
    for k, gradient in enumerate(expansion.gradients):
        mean = expansion.values[k] + _mean_of_quadratic(expansion.hessians[k], moments)
        std = np.sqrt(max(covariance[k, k], 0))
        expanded = expansion.at(k, check_points - moments.means)
        omitted = _mean_of_quadratic(expansion.omitted_hessians[k], moments)
        notes = [
            *wrapped.warnings(),
            *_nonlinearity_notes(mean, std, omitted, checked[:, k], expanded),
            *_gradient_notes(std, expansion.rounding_errors[k] * moments.stds, Y[:, k]),
        ]
        budget = _budget(moments, gradient)
        freedom = _effective_freedom(moments, gradient, float(std))
        factor = float(stats.t.ppf((1 + level) / 2, freedom))
        result = Taylor(
            mean=float(mean),
            std=float(std),
            sensitivity={name: row["sensitivity"] for name, row in budget.items()},
            importance=wrapped.by_name(((name, row["importance"]) for name, row in budget.items()), 0.0),
            budget=budget,
            degrees_of_freedom=freedom,
            coverage_factor=factor,
            expanded_uncertainty=factor * float(std),
            level=level,
            order=order,
            n_runs=wrapped.calls,
            covariance=covariance,
            warnings=notes,
        )
        results.append(result)
    if len(results) == 1:
        return results[0]
    return replace(results[0], outputs=tuple(results))


def _run_in_one_batch(model: Adapter, points: Array, check_points: Array) -> tuple[Array, Array]:
    """Return the outputs (n, outputs) at the stencil's ``points``, where none may fail, and at the ``check_points``."""
    distinct, rows = np.unique(np.vstack([points, check_points]), axis=0, return_inverse=True)
    values = model.table(distinct)[rows.ravel()]
    return model.complete(points, values[: len(points)]), values[len(points) :]


def _mean_of_quadratic(hessian: Array, moments: InputMoments) -> float:
    """Return E[½ δᵀHδ] = ½ tr(HΣ), which is what a curvature adds to the output's mean."""
    return np.sum(hessian * moments.covariance) / 2


def _input_freedoms(inputs: Inputs) -> Array:
    """Return each input's degrees of freedom: n − 1 for the mean of n measurements, and otherwise infinity."""
    return np.array([law.n_measurements - 1 if law.n_measurements else np.inf for law in inputs.laws.values()])


def _budget(moments: InputMoments, gradient: Array) -> dict[str, dict[str, Any]]:
    """Return each input's row of the uncertainty budget. Type A is an input that is known from measurements."""
    variances = gradient * (moments.covariance @ gradient)  # a covariance is shared equally between its two inputs
    importances = np.full(len(variances), np.nan)
    if variances.sum() > 0:
        importances = variances / variances.sum()
    freedoms = _input_freedoms(moments.inputs)
    budget = {}
    for k, (name, law) in enumerate(moments.inputs.laws.items()):
        budget[name] = {
            "type": "A" if law.n_measurements else "B",
            "law": law.spec["law"],
            "value": float(moments.means[k]),
            "standard_uncertainty": float(moments.stds[k]),
            "degrees_of_freedom": float(freedoms[k]),
            "sensitivity": float(gradient[k]),
            "contribution": float(abs(gradient[k]) * moments.stds[k]),
            "importance": float(importances[k]),
        }
    return budget


def _effective_freedom(moments: InputMoments, gradient: Array, std: float) -> float:
    """Return the output's degrees of freedom by the Welch-Satterthwaite formula, and at least the fewest input's."""
    if not std:
        return np.inf
    freedoms = _input_freedoms(moments.inputs)
    contributions = np.abs(gradient) * moments.stds
    with np.errstate(divide="ignore"):
        effective = 1 / np.sum((contributions / std) ** 4 / freedoms)
    return float(max(effective, freedoms.min()))


def _nonlinearity_notes(mean: float, std: float, omitted: float, y: Array, expanded: Array) -> list[Note]:
    """Return a warning if the model is too nonlinear for the expansion's ``mean`` and ``std``.

    ``y`` and ``expanded`` are the model and its expansion at the same random points, so that a handful shows a strong
    nonlinearity. ``omitted`` is what the curvature that the expansion leaves out would add to the mean.
    """
    cure = "The model is too nonlinear over the inputs' range: rely on propagation."
    if np.isnan(y).any():
        return [catalogue.CRASHES_IN_TAYLOR_CHECK(crashed=np.isnan(y).sum(), count=len(y))]
    residuals = y - expanded
    tolerance = _TOLERANCE * std + 1e-12 * abs(mean)
    if len(y) >= _ENOUGH_FOR_MOMENTS:
        if abs(residuals.mean()) > tolerance or abs(y.std() - expanded.std()) > tolerance:
            return [
                catalogue.TAYLOR_MOMENTS_OFF(sampled_mean=y.mean(), sampled_std=y.std(), mean=mean, std=std, cure=cure)
            ]
        return []
    if len(y):
        error = np.sqrt(np.mean(residuals**2))
        if error > _POINTWISE_TOLERANCES * tolerance:
            return [catalogue.TAYLOR_VALUES_OFF(count=len(y), error=error, cure=cure)]
    if abs(omitted) > tolerance:
        return [catalogue.TAYLOR_CURVATURE(bend=omitted)]
    return []


def _gradient_notes(std: float, rounding: Array, y: Array) -> list[Note]:
    """Return a warning if the gradient is 0, or is spoilt by the few digits of the stencil's outputs ``y``.

    ``rounding`` holds the error that those digits leave in each input's contribution to ``std``.
    """
    if std == 0:
        return [catalogue.FLAT_AT_MEANS()]
    if np.linalg.norm(rounding) > _NOTABLE_ROUNDING * std and len(np.unique(y)) < _FEW_DISTINCT * len(y):
        return [catalogue.FEW_DIGITS()]
    return []
