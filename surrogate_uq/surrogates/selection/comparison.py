"""Scoring any regressors on the same folds."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from ...core import catalogue, plotting as plotting
from ...core.codec import stored_as
from ...core.errors import SurrogateWarning, require
from ...core.numeric import Array, Frame, Seed, as_floats, as_sample, require_count
from ...core.results import UNLISTED, Result
from ...inputs.columns import Columns
from ..base import Surrogate, seed_from
from ..common.runs import Runs
from ..common.validation import LEAST_RUNS_TO_VALIDATE, POOR_Q2, Validation, assign_folds
from ..glm import kind_of_output, likelihood_scores


@stored_as("comparison", validations="_validations")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """Models ranked by how well they predict held-out runs.

    ``scores[name]`` holds q2, rmse, max_error, coverage and fit_seconds, or the reason for an ``error``.
    """

    scores: dict[str, dict[str, Any]]
    best: str | None
    validations: dict[str, Validation] = field(metadata=UNLISTED)

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if self.best is None:
            return "No model could be fitted."
        return f"{self.best} predicts unseen runs of {name} best, with Q² = {q2_text(self.scores[self.best]['q2'])}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return self.scores

    def plots(self) -> dict[str, Any]:
        plots = {"main": self.draw}
        for name in self.validations:
            plots[f"predicted:{name}"] = partial(self._draw_predicted, name)
            plots[f"residuals:{name}"] = partial(self._draw_residuals, name)
        return plots

    def draw(self, ax: Any) -> None:
        """Draw each model's 1 − Q², with the best at the top."""
        names = list(self.validations)
        q2s = [self.scores[name]["q2"] for name in names]
        errors = [max(1 - q2, 1e-16) for q2 in q2s]
        ax.plot(errors, range(len(names)), "o", color=plotting.BLUE)
        ax.set_yticks(range(len(names)), map(plotting.literal, names))
        ax.set(xlabel="1 − Q² on unseen runs (lower is better)", ylim=(len(names) - 0.5, -0.5))
        ax.set_xscale("log" if np.isfinite(q2s).any() else "linear")
        ax.grid(axis="y", alpha=0.3)

    def _draw_predicted(self, name: str, ax: Any) -> None:
        plotting.diagonal(ax, self.validations[name].observed, self.validations[name].predicted)
        ax.set(xlabel="observed", ylabel="predicted", title=plotting.literal(name))

    def _draw_residuals(self, name: str, ax: Any) -> None:
        validation = self.validations[name]
        ax.plot(validation.predicted, validation.residuals, "o", color=plotting.BLUE, markersize=3.5, rasterized=True)
        ax.axhline(0, color=plotting.GREY, linewidth=0.8)
        ax.set(xlabel="predicted", ylabel="observed − predicted", title=plotting.literal(name))


class Validated(NamedTuple):
    """What is known of a model that could be fitted."""

    validation: Validation
    seconds: float  # that a fit to all the runs took


Outcome = Validated | str  # the text says why the model could not be fitted


def q2_text(q2: float) -> str:
    """Format Q² with enough decimals to tell it from 1."""
    if np.isnan(q2):
        return "undefined"
    if q2 > 1 - 1e-7:
        return "1.0000000"
    if q2 <= -100:
        return f"{q2:.1e}"
    decimals = int(np.clip(1 - np.floor(np.log10(1 - q2)), 2, 7))  # two significant digits of 1 − Q²
    return f"{q2:.{decimals}f}"


def summarise(outcomes: Mapping[str, Outcome], y: Array) -> Comparison:
    """Rank the models of the output ``y`` by their error. Those given up early follow, then those that failed."""
    validated = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Validated)}
    failures = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, str)}
    all_held_out = max((len(outcome.validation.rows) for outcome in validated.values()), default=0)

    def rank(name: str) -> tuple[bool, float]:
        validation = validated[name].validation
        given_up = len(validation.rows) < all_held_out
        return given_up, validation.rmse

    ranked = sorted(validated, key=rank)
    scores = {name: _scores(validated[name], y, all_held_out) for name in ranked}
    notes = []
    for name, why in failures.items():
        scores[name] = {"q2": np.nan, "error": why}
        notes.append(catalogue.CANDIDATE_FAILED(name=name, why=why))
    best = None
    if ranked:
        best = ranked[0]
        if scores[best]["q2"] < POOR_Q2:
            notes.append(catalogue.POOR_BEST_MODEL(limit=POOR_Q2))
    validations = {name: validated[name].validation for name in ranked}
    return Comparison(scores=scores, best=best, validations=validations, warnings=notes)


def _scores(outcome: Validated, y: Array, all_held_out: int) -> dict[str, Any]:
    """Return one model's row of the table. A model that was not given up has predicted ``all_held_out`` runs."""
    validation = outcome.validation
    scores = {
        "q2": validation.q2,
        "rmse": validation.rmse,
        "max_error": float(np.abs(validation.residuals).max(initial=0)),
        "coverage": validation.coverage,
        **likelihood_scores(validation, kind_of_output(y)),
        "fit_seconds": outcome.seconds,
    }
    if len(validation.rows) < all_held_out:
        scores["given_up_after"] = len(validation.rows)
    return scores


def _validate(model: Any, X: Any, y: Array, folds: Array) -> Validated:
    """Time a fit of any regressor to all the runs, and cross-validate it. A run whose fold is −1 is not held out."""
    started = time.perf_counter()
    fitted = clone(model, safe=False).fit(X, y)
    seconds = time.perf_counter() - started
    if isinstance(fitted, Surrogate):
        kept = np.delete(np.arange(len(y)), fitted.suspect_runs_)
        # Each fold repeats all of the surrogate's choices. AutoSurrogate's own ``build`` refits only its leader.
        trained = replace(fitted.trained_, build=fitted.fitted)
        validation = trained.cross_validate(folds[kept])
    else:
        validation = _cross_validate_regressor(model, X, y, folds)
    return Validated(require_finite(validation), seconds)


def _cross_validate_regressor(model: Any, X: Any, y: Array, folds: Array) -> Validation:
    """Cross-validate a regressor that gives no standard deviation, which is then taken as 1 everywhere."""
    predicted = np.zeros(len(y))
    rows = np.flatnonzero(folds >= 0)
    for fold in np.unique(folds[rows]):
        held = folds == fold
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)  # a held-out run is often outside the others
            fitted = clone(model, safe=False).fit(X[~held], y[~held])
            predicted[held] = np.ravel(fitted.predict(X[held]))
    return Validation(rows, folds[rows], y[rows], predicted[rows], np.ones(len(rows)))


def require_finite(checked: Validation) -> Validation:
    """Return the validation, or raise ``InputError`` if a prediction or its standard deviation is not finite."""
    require(np.isfinite(checked.predicted).all() and np.isfinite(checked.std).all(), "some predictions are not finite.")
    return checked


def reason(error: Exception) -> str:
    """Return why a model failed, in words. The kind of error is named unless it is this package's own."""
    return f"{type(error).__name__}: {error}".removeprefix("InputError: ")


def compare(models: Mapping[str, Any], X: Any, y: Any, *, folds: int | None = None, rng: Seed = 0) -> Comparison:
    """Cross-validate scikit-learn regressors on the same folds. A model that fails is a row with its reason.

    There are 5 folds by default, 8 below 50 runs, and one held-out fifth above 1000. The models are left unfitted.

    Parameters
    ----------
    models : dict of name to regressor
    X : array or DataFrame (n, d)
    y : array (n,)
    folds : int, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Comparison
        With ``scores`` by name, and the ``best``.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> uq.compare({"line": uq.Linear(), "parabola": uq.Linear(degree=2)}, X, X[:, 0] ** 2).best
    'parabola'
    """
    require(isinstance(models, Mapping) and models, "models must be a mapping of names to regressors.")
    y = as_sample(y, LEAST_RUNS_TO_VALIDATE, "y")
    points = as_floats(Columns.of(X).indexed(X, "X"), "X")
    require(points.ndim == 2 and len(points) == len(y), f"X must have shape ({len(y)}, d); got {points.shape}.")
    if folds is not None:
        require_count("folds", folds, 2)
    assigned = assign_folds(Runs(points, y), seed_from(rng), folds)
    if not isinstance(X, Frame):  # a frame keeps its names and labels, which a model may need
        X = points
    outcomes: dict[str, Outcome] = {}
    for name, model in models.items():
        try:
            outcomes[name] = _validate(model, X, y, assigned)
        except Exception as error:  # an outside model can fail in any way
            outcomes[name] = reason(error)
    return summarise(outcomes, y)
