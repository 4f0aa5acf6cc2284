"""Screening inputs with a linear model: standardised coefficients, and stability selection with the lasso.

Below, ``T`` (n, d) and ``t`` (n,) are the inputs and the output after standardising.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.linear_model import lars_path

from ...core import catalogue, plotting as plotting
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array, Frame, Seed, as_floats, as_sample, spread, varies
from ...core.results import Estimate, Result, around
from ...core.threads import one_blas_thread
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...surrogates.common.scales import InputScale
from ..posterior.number import Model
from ..posterior.replicates import jackknife_half_widths, sample_size

_USUAL_RUNS = 1024
_LEAST_RUNS = 10
_SUBSAMPLES = 100
_SUBSAMPLE_SHARE = 0.8  # of the runs
_LARGEST_SUBSAMPLE = 500
_STABLE = 0.6  # of the subsamples; Meinshausen and Bühlmann (2010) advise a threshold from 0.6 to 0.9
_LONGEST_PATH = 60  # steps of the lasso
_MOST_FOR_WHOLE_PATH = 10  # inputs; with more, only every other step is tried
_JACKKNIFE_GROUPS = 60
_LINEAR_R2 = 0.7  # under which there is a warning that the coefficients may mislead


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RegressionSensitivity(Result):
    """A linear model's standardised coefficients and adjusted R², and the inputs that screening keeps.

    ``frequency`` is how often the lasso keeps each input; ``selected`` are those kept 60 % of the time.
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
        rows: dict[str, dict[str, Any]] = {}
        for name in sorted(self.frequency, key=lambda name: -self.frequency[name]):
            rows[name] = {"frequency": self.frequency[name]}
            if name in self.coefficients:
                rows[name]["coefficient"] = self.coefficients[name]
        return rows

    def plots(self) -> dict[str, Any]:
        return {"main": self.draw, "frequency": self._draw_frequency}

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.coefficients}, "standardised regression coefficient")

    def _draw_frequency(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.frequency}, "selection frequency")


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
    generator = np.random.default_rng(rng)
    notes: list[Note] = []
    if isinstance(y, Inputs):
        model = Model(X, y)
        points = model.inputs.sample(sample_size(model, n, _USUAL_RUNS, least=_LEAST_RUNS), generator)
        y = model(points)
        X = model.inputs.to_frame(points)
        names = model.inputs.names
        notes = model.warnings()
    if not names and isinstance(X, Frame):
        names = [str(name) for name in X.columns]
    T, t = _standardised_runs(X, y)
    count, d = T.shape
    names = list(names or [f"x{k + 1}" for k in range(d)])
    require(len(names) == d, f"{len(names)} names were given for {d} columns.")

    with one_blas_thread():
        frequency = _selection_frequency(T, t, generator)
        selected = [k for k in np.argsort(-frequency, kind="stable") if frequency[k] >= _STABLE]
        fitted = list(range(d))
        if count < 2 * d + 2:  # too few runs to fit every input
            fitted = selected
        *coefficients, r2 = _standardised_fit(T[:, fitted], t)
        *coefficient_halves, r2_half = _fit_half_widths(T, t, fitted, generator)
    if r2 < _LINEAR_R2:
        notes.append(catalogue.FAR_FROM_LINEAR())
    if len(fitted) < d:
        notes.append(catalogue.SELECTED_ON_SAME_RUNS())
    return RegressionSensitivity(
        coefficients={
            names[k]: around(value, half) for k, value, half in zip(fitted, coefficients, coefficient_halves)
        },
        r2=around(r2, r2_half, 0, 1),
        frequency=dict(zip(names, frequency.tolist())),
        selected=tuple(names[k] for k in selected),
        warnings=notes,
    )


def _standardised_runs(X: Any, y: Any) -> tuple[Array, Array]:
    """Check the user's runs, and return them as ``T`` and ``t``. A category stands for its levels' mean outputs."""
    columns = Columns.of(X)
    X = as_floats(columns.indexed(X, "X"), "X").copy()
    y = as_sample(y, _LEAST_RUNS, "y")
    require(X.ndim == 2 and len(X) == len(y), f"X must have shape ({len(y)}, d); got {X.shape}.")
    require(varies(y), "the output does not vary, so there is nothing to explain.")
    for name in columns.levels:
        k = columns.names.index(name)
        level = X[:, k].astype(int)
        level_means = np.bincount(level, y) / np.maximum(np.bincount(level), 1)
        X[:, k] = level_means[level]
    return InputScale.standardising(X)(X), (y - y.mean()) / spread(y)


def _selection_frequency(T: Array, t: Array, rng: np.random.Generator) -> Array:
    """Return the share of random subsamples in which the lasso keeps each input, which is stability selection."""
    count, d = T.shape
    size = min(int(_SUBSAMPLE_SHARE * count), _LARGEST_SUBSAMPLE)
    times_kept = np.zeros(d)
    for _ in range(_SUBSAMPLES):
        rows = rng.permutation(count)[:size]
        times_kept[_lasso_support(T[rows], t[rows])] += 1
    return times_kept / _SUBSAMPLES


def _lasso_support(T: Array, t: Array) -> Array:
    """Return the columns that the lasso keeps, at the step of its path whose least-squares fit has the best BIC."""
    n, d = T.shape
    T = T - T.mean(axis=0)
    t = t - t.mean()

    def least_squares(members: Array) -> Array:
        return np.linalg.lstsq(T[:, members], t)[0]

    def extended_bic(members: Array) -> float:
        """Return the criterion of Chen and Chen (2008), with the small-sample factor n / (n − k − 1) on its penalty."""
        residuals = t - T[:, members] @ least_squares(members)
        k = len(members)
        misfit = n * np.log(residuals @ residuals + 1e-20 * n)
        size_penalty = k * np.log(n) * n / (n - k - 1)
        choice_penalty = 2 * np.log(special.comb(d, k))
        return misfit + size_penalty + choice_penalty

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the path ends early on an exact fit
        _, _, path = lars_path(T, t, method="lasso", max_iter=min(n // 2, _LONGEST_PATH))
    steps = path.T if d <= _MOST_FOR_WHOLE_PATH else path.T[::2]
    members = min((np.flatnonzero(coefficients) for coefficients in steps), key=extended_bic)

    # The path may have picked up idle columns on its way, so each is tried for removal, the weakest first.
    weakest_first = members[np.argsort(np.abs(least_squares(members)))]
    for member in weakest_first:
        without = members[members != member]
        if extended_bic(without) < extended_bic(members):
            members = without
    return members


def _standardised_fit(T: Array, t: Array) -> Array:
    """Return the standardised least-squares coefficients, followed by the adjusted R², in one array (d + 1,)."""
    n, d = T.shape
    T = (T - T.mean(axis=0)) / spread(T)
    t = (t - t.mean()) / spread(t)
    coefficients = np.linalg.lstsq(T, t)[0]
    unexplained = np.sum((t - T @ coefficients) ** 2) / n
    adjusted_r2 = 1 - unexplained * (n - 1) / max(n - d - 1, 1)
    return np.append(coefficients, adjusted_r2)


def _fit_half_widths(T: Array, t: Array, columns: list[int], rng: np.random.Generator) -> Array:
    """Return the 95 % half-widths of ``_standardised_fit`` on these ``columns``, by the delete-a-group jackknife."""
    groups = rng.permutation(len(t)) % min(len(t), _JACKKNIFE_GROUPS)
    left_out = []
    for group in np.unique(groups):
        kept = groups != group
        left_out.append(_standardised_fit(T[kept][:, columns], t[kept]))
    return jackknife_half_widths(np.array(left_out), axis=0)
