"""Moments by Taylor expansion, laid out as the GUM's uncertainty budget."""

from dataclasses import dataclass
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
from ..posterior.number import Model, ModelLike
from .differences import Stencil
from .input_moments import InputMoments

_TOLERANCE = 0.1  # of the standard deviation


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Taylor(Result):
    """Plain floats. With several outputs these describe the first; ``outputs`` has one result for each.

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
        digits = int(1 - np.floor(np.log10(width))) if width > 0 else 12
        value, half = (
            f"{round(x, digits):.{digits}f}" if 0 <= digits <= 8 else f"{round(x, digits):.10g}"
            for x in (self.mean, width)
        )
        doubt = ", but see its warning" if self.warnings else ""
        return (
            f"By Taylor expansion of order {self.order}, {name} is {value} ± {half}{' ' + unit if unit else ''} "
            f"(k = {self.coverage_factor:.2f}, {percent(self.level)}){doubt}."
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        total = {"value": self.mean, "standard_uncertainty": self.std, "degrees_of_freedom": self.degrees_of_freedom}
        return self.budget | {"(output)": total}

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.importance}, "importance factor")


def run_count(d: int, order: int, check: int) -> int:
    return 1 + 4 * d + (2 * d * (d - 1) if order == 2 else 0) + check


def check_inputs(inputs: Inputs) -> None:
    names = ", ".join(inputs.columns.levels)
    require(not names, f"a category has no derivative ({names}), so there is no Taylor expansion. Use propagation.")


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
    check = (4096 if wrapped.free else 8) if check is None else check
    require_count("check", check, 0)
    moments = InputMoments(inputs)
    stencil = Stencil.around(inputs, moments.means, moments.stds, order)
    points, probes = stencil.points, inputs.at_normal(normal_stream(len(inputs), np.random.default_rng(0))(check))
    distinct, rows = np.unique(np.vstack([points, probes]), axis=0, return_inverse=True)
    values = wrapped.table(distinct)[rows.ravel()]
    Y, probed = wrapped.complete(points, values[: len(points)]), values[len(points) :]
    gradients, curvatures, noise = map(np.array, zip(*map(stencil.derivatives, Y.T, probed.T)))
    hessians = curvatures * (order == 2)
    shift = moments.means - stencil.centre  # integer inputs are run at whole values
    at_mean = Y[0] + gradients @ shift + hessians @ shift @ shift / 2
    gradients = gradients + hessians @ shift
    covariance = moments.of_quadratics(gradients, hessians)
    results: list[dict[str, Any]] = []
    for k, gradient in enumerate(gradients):
        mean, std = at_mean[k] + np.sum(hessians[k] * moments.covariance) / 2, np.sqrt(max(covariance[k, k], 0))
        delta = probes - moments.means
        expansion = at_mean[k] + delta @ gradient + np.sum(delta @ hessians[k] * delta, axis=1) / 2
        bend = np.sum((curvatures[k] - hessians[k]) * moments.covariance) / 2
        notes = [*wrapped.warnings(), *_disagreement(mean, std, bend, probed[:, k], expansion)]
        if std == 0:
            notes.append(catalogue.FLAT_AT_MEANS())
        elif np.linalg.norm(noise[k] * moments.stds) > 0.05 * std and len(np.unique(Y[:, k])) < len(Y) * 0.75:
            notes.append(catalogue.FEW_DIGITS())
        budget = _budget(moments, gradient, float(mean), float(std), level)
        results.append(budget | {"importance": wrapped.by_name(budget["importance"].items(), 0.0), "warnings": notes})
    shared: dict[str, Any] = {"level": level, "order": order, "n_runs": wrapped.calls, "covariance": covariance}
    each = tuple(Taylor(**result, **shared) for result in results)
    return each[0] if len(each) == 1 else Taylor(**results[0], **shared, outputs=each)


def _budget(moments: InputMoments, gradient: Array, mean: float, std: float, level: float) -> dict[str, Any]:
    laws = moments.inputs.laws
    parts = gradient * (moments.covariance @ gradient)  # a covariance is shared equally between its two inputs
    shares = parts / parts.sum() if parts.sum() > 0 else np.full(len(parts), np.nan)
    freedoms = np.array([law.n_measurements - 1 if law.n_measurements else np.inf for law in laws.values()])
    contributions = np.abs(gradient) * moments.stds
    with np.errstate(divide="ignore"):
        freedom = float(max(1 / np.sum((contributions / std) ** 4 / freedoms), freedoms.min())) if std else np.inf
    factor = float(stats.t.ppf((1 + level) / 2, freedom))
    rows = np.column_stack([moments.means, moments.stds, freedoms, gradient, contributions, shares]).tolist()
    titles = ("value", "standard_uncertainty", "degrees_of_freedom", "sensitivity", "contribution", "importance")
    budget = {
        name: {"type": "A" if law.n_measurements else "B", "law": law.spec["law"], **dict(zip(titles, row))}
        for (name, law), row in zip(laws.items(), rows)
    }
    return {
        "mean": mean,
        "std": std,
        "sensitivity": dict(zip(laws, gradient.tolist())),
        "importance": dict(zip(laws, shares.tolist())),
        "budget": budget,
        "degrees_of_freedom": freedom,
        "coverage_factor": factor,
        "expanded_uncertainty": factor * std,
    }


def _disagreement(mean: float, std: float, bend: float, y: Array, expansion: Array) -> list[Note]:
    """The model and its expansion are compared at the same points, so that a handful shows a strong nonlinearity."""
    cure = "The model is too nonlinear over the inputs' range: rely on propagation."
    if np.isnan(y).any():
        return [catalogue.CRASHES_IN_TAYLOR_CHECK(crashed=np.isnan(y).sum(), count=len(y))]
    residuals, slack = y - expansion, _TOLERANCE * std + 1e-12 * abs(mean)
    if len(y) >= 1000:
        if abs(residuals.mean()) > slack or abs(y.std() - expansion.std()) > slack:
            return [
                catalogue.TAYLOR_MOMENTS_OFF(sampled_mean=y.mean(), sampled_std=y.std(), mean=mean, std=std, cure=cure)
            ]
    elif len(y) and np.sqrt(np.mean(residuals**2)) > 3 * slack:
        return [catalogue.TAYLOR_VALUES_OFF(count=len(y), error=np.sqrt(np.mean(residuals**2)), cure=cure)]
    elif abs(bend) > slack:
        return [catalogue.TAYLOR_CURVATURE(bend=bend)]
    return []
