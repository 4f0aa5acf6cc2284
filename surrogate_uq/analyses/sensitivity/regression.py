"""Screening inputs with a linear model: standardised coefficients, and stability selection with the lasso."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.linear_model import lars_path

from ...core import catalogue, plotting as plotting
from ...core.errors import require
from ...core.numeric import Array, Frame, Seed, as_floats, as_sample, spread, varies
from ...core.results import Estimate, Result, around
from ...core.threads import one_blas_thread
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...surrogates.common.scales import InputScale
from ..posterior.number import Model
from ..posterior.replicates import sample_size

_SUBSAMPLES, _STABLE = 100, 0.6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RegressionSensitivity(Result):
    """``frequency`` is how often the lasso keeps each input; ``selected`` are those kept 60 % of the time.

    With fewer than two runs per input, ``coefficients`` and ``r2`` are those of the selected inputs alone.
    """

    coefficients: dict[str, Estimate]
    r2: Estimate
    frequency: dict[str, float]
    selected: tuple[str, ...]

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        kept = ", ".join(self.selected) or "no input"
        return (
            f"A linear model explains {100 * self.r2.estimate:.0f} % of the variance of {name}; screening keeps {kept}."
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        order = sorted(self.frequency, key=lambda name: -self.frequency[name])
        return {
            n: {
                "frequency": self.frequency[n],
                **({"coefficient": self.coefficients[n]} if n in self.coefficients else {}),
            }
            for n in order
        }

    def plots(self) -> dict[str, Any]:
        return {
            "main": self.draw,
            "frequency": lambda ax: plotting.bars(ax, {"": self.frequency}, "selection frequency"),
        }

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.coefficients}, "standardised regression coefficient")


def _support(T: Array, t: Array) -> Array:
    """The support along the lasso's path whose least-squares fit has the best extended BIC, without idle members."""
    (n, d), T, t = T.shape, T - T.mean(axis=0), t - t.mean()

    def cost(members: Array) -> float:
        residuals = t - T[:, members] @ np.linalg.lstsq(T[:, members], t)[0]
        k = len(members)
        return (
            n * np.log(residuals @ residuals + 1e-20 * n)
            + k * np.log(n) * n / (n - k - 1)
            + 2 * np.log(special.comb(d, k))
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the path ends early on an exact fit
        path = lars_path(T, t, method="lasso", max_iter=min(n // 2, 60))[2]
    members = min((np.flatnonzero(column) for column in path.T[:: 1 if d <= 10 else 2]), key=cost)
    for member in members[np.argsort(np.abs(np.linalg.lstsq(T[:, members], t)[0]))]:
        members = min(members, members[members != member], key=cost)
    return members


def _standardised_fit(T: Array, t: Array) -> Array:
    """The coefficients, then the adjusted R²."""
    T, t = (T - T.mean(axis=0)) / spread(T), (t - t.mean()) / spread(t)
    coefficients = np.linalg.lstsq(T, t)[0]
    return np.append(
        coefficients, 1 - np.sum((t - T @ coefficients) ** 2) / len(t) * (len(t) - 1) / max(len(t) - T.shape[1] - 1, 1)
    )


def regression_sensitivity(
    X: Any, y: Any, *, names: Sequence[str] | None = None, n: int | None = None, rng: Seed = None
) -> RegressionSensitivity:
    """Standardised regression coefficients and stability selection, from runs ``(X, y)``.

    Called as ``regression_sensitivity(model, inputs)``, it first makes ``n`` runs (1024 by default).

    Parameters
    ----------
    X : array or DataFrame (n, d), or a model
    y : array (n,), or Inputs
    names : list of str, optional
    n : int, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    RegressionSensitivity
        With ``coefficients``, ``r2``, ``frequency`` and ``selected``.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 4.2.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> uq.regression_sensitivity(lambda X: X[:, 1], inputs, n=50, rng=0).selected
    ('b',)
    """
    generator, notes = np.random.default_rng(rng), []
    if isinstance(y, Inputs):
        model = Model(X, y)
        names, X = model.inputs.names, model.inputs.sample(sample_size(model, n, 1024, least=10), generator)
        y, notes = model(X), model.warnings()
        X = model.inputs.to_frame(X)
    names = names or ([str(name) for name in X.columns] if isinstance(X, Frame) else None)
    columns = Columns.of(X)
    X, y = as_floats(columns.indexed(X, "X"), "X").copy(), as_sample(y, 10, "y")
    require(X.ndim == 2 and len(X) == len(y), f"X must have shape ({len(y)}, d); got {X.shape}.")
    require(varies(y), "the output does not vary, so there is nothing to explain.")
    for k in map(columns.names.index, columns.levels):  # a category stands for its levels' mean outputs
        level = X[:, k].astype(int)
        X[:, k] = (np.bincount(level, y) / np.maximum(np.bincount(level), 1))[level]
    (count, d), T, t = X.shape, InputScale.standardising(X)(X), (y - y.mean()) / spread(y)
    names = list(names or (f"x{k + 1}" for k in range(d)))
    require(len(names) == d, f"{len(names)} names were given for {d} columns.")
    with one_blas_thread():
        subsamples = (generator.permutation(count)[: min(int(0.8 * count), 500)] for _ in range(_SUBSAMPLES))
        frequency = (
            np.bincount(np.concatenate([_support(T[rows], t[rows]) for rows in subsamples]), minlength=d) / _SUBSAMPLES
        )
        selected = [k for k in np.argsort(-frequency, kind="stable") if frequency[k] >= _STABLE]
        used = list(range(d)) if count >= 2 * d + 2 else selected
        groups = generator.permutation(count) % min(count, 60)
        values = _standardised_fit(T[:, used], t)
        left_out = np.array([_standardised_fit(T[groups != g][:, used], t[groups != g]) for g in np.unique(groups)])
    halves = stats.t.ppf(0.975, len(left_out) - 1) * np.sqrt(len(left_out) - 1) * left_out.std(axis=0)
    if values[-1] < 0.7:
        notes.append(catalogue.FAR_FROM_LINEAR())
    if len(used) < d:
        notes.append(catalogue.SELECTED_ON_SAME_RUNS())
    return RegressionSensitivity(
        coefficients={names[k]: around(value, half) for k, value, half in zip(used, values, halves)},
        r2=around(values[-1], halves[-1], 0, 1),
        frequency=dict(zip(names, frequency.tolist())),
        selected=tuple(names[k] for k in selected),
        warnings=notes,
    )
