"""Choosing among the families, or blending them, by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from .._codec import stored_as
from .._numeric import Array
from ..errors import require, require_choice
from ..inputs.joint import Inputs
from .base import Surrogate
from .comparison import Comparison, reason, summarise, validate
from .families import FAMILIES
from .fits import Blend, Fit
from .tails import Probes
from .validation import POOR_Q2, Validation, assign_folds

_LEAST_WEIGHT = 0.1
_OUTCLASSED = 3.0  # times the best candidate's error


@stored_as("selection")
@dataclass(frozen=True)
class Selection:
    """The winner or blend, with the evidence for it."""

    winner: Fit
    weights: dict[str, float]
    members: dict[str, Fit]
    comparison: Comparison
    validation: Validation

    def mean(self, X: Array) -> Array:
        return self.winner.mean(X)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.winner.mean_std(X)

    def describe(self) -> str:
        return self.winner.describe()


def _stack(residuals: Array) -> Array:
    """Weights, not negative and summing to 1, for the columns of out-of-fold residuals."""
    size = np.abs(residuals).max(axis=0, initial=0)
    if size.min() == 0:
        return np.eye(len(size))[size.argmin()]
    norms = size * np.linalg.norm(residuals / size, axis=0)
    weights = np.eye(len(norms))[norms.argmin()]
    # A member that is far worse can only fit the others' residuals by chance.
    members = np.flatnonzero(norms <= 2 * norms.min())
    while len(members) > 1:
        R = residuals[:, members] / norms.min()
        found = nnls(np.vstack([R, np.full(len(members), 1e3)]), np.append(np.zeros(len(R)), 1e3))[0]
        found /= found.sum()
        if found.min() >= _LEAST_WEIGHT:
            if np.sum((R @ found) ** 2) < 0.9:
                weights[:] = 0
                weights[members] = found
            break
        members = np.delete(members, found.argmin())
    return weights


def _contenders(checks: dict[str, Validation]) -> list[str]:
    """Between fits that are exact only rounding would choose, so one is taken: chaos, for its exact indices."""
    exact = [name for name, check in checks.items() if check.q2 == 1]
    preferred: list[str] = [name for name in ("chaos", "log_chaos") if name in exact]
    return (preferred or exact)[:1] or list(checks)


def _gains(fits: list[Fit], checks: list[Validation], X: Array, seed: int) -> Array:
    """How much each model's error should shrink from a fold's runs to all of them, going by its own deviation.

    Some families improve by orders of magnitude over that last fifth of the runs, and the folds alone misrank them.
    """
    rng = np.random.default_rng(seed)
    fresh = np.column_stack([np.quantile(np.unique(column), rng.random(300)) for column in X.T])
    gains = np.ones(len(fits))
    for k, (fit, check) in enumerate(zip(fits, checks)):
        if len(check.std) and np.median(check.std) > 0 and check.q2 > POOR_Q2:
            gains[k] = np.clip(np.median(fit.mean_std(fresh)[1]) / np.median(check.std), 0.03, 3) ** 0.8
    return gains


def _handicaps(fits: dict[str, Fit], checks: list[Validation], gains: Array, inputs: Inputs | None) -> Array:
    """For what the folds cannot see. Selected polynomial terms are the less stable, and must win by a margin."""
    handicaps = np.array([FAMILIES[name].handicap for name in fits])
    if inputs is not None and len(fits) > 1 and len(checks[0].std):
        probes = Probes.of(inputs, 4096)
        handicaps *= [probes.handicap(f, check.std, gain) for f, check, gain in zip(fits.values(), checks, gains)]
    return handicaps


class AutoSurrogate(Surrogate):
    """The best of several families on the same folds, or a blend where that validates better.

    Parameters
    ----------
    inputs : Inputs, optional
    candidates : list of str, optional
        From "linear", "ridge", "lasso", "elasticnet", "kriging", "chaos", "log_chaos", "chaos_kriging", "neural",
        "logistic" and "poisson". By default those that suit the output and the number of runs.

    Attributes
    ----------
    chosen_ : str
        The family with the largest weight.
    weights_ : dict
    comparison_ : the result of ``compare``
    """

    def __init__(
        self, inputs: Inputs | None = None, *, candidates: Sequence[str] | None = None, random_state: Any = 0
    ) -> None:
        self.inputs, self.candidates, self.random_state = inputs, candidates, random_state

    def _check(self, X: Array, y: Array) -> None:
        if self.candidates is not None:
            require(
                not isinstance(self.candidates, str) and len(self.candidates), "candidates must be a list of names."
            )
            for name in self.candidates:
                require_choice("surrogate", name, FAMILIES)
                FAMILIES[name].require_installed()

    def _member(self, name: str) -> Surrogate:
        return FAMILIES[name].make(self.inputs).set_params(random_state=self._seed)

    def _fitted(self, X: Array, y: Array) -> Selection:
        folds, fits = assign_folds(X, self._seed), {}
        outcomes: dict[str, tuple[Validation, float] | str] = {}
        for name in self.candidates or [name for name, family in FAMILIES.items() if family.by_default(y)]:
            try:
                model, checked, seconds = validate(self._member(name), X, y, folds)
                fits[name], outcomes[name] = model._fit, (checked, seconds)
            except (ValueError, ArithmeticError, MemoryError) as error:
                outcomes[name] = reason(error)
        comparison = summarise(outcomes, y)
        require(fits, f"no surrogate could be fitted. {' '.join(comparison.warnings)}")
        names = _contenders(comparison._validations)
        checks = [comparison._validations[name] for name in names]
        residuals = np.column_stack([check.residuals for check in checks])
        gains = _gains([fits[name] for name in names], checks, X, self._seed)
        gains *= _handicaps({name: fits[name] for name in names}, checks, gains, self.inputs)
        weights, factors = _stack(residuals * gains), np.array([check.std_factor for check in checks])
        used = [k for k in np.argsort(-weights) if weights[k] > 0]
        winner, factors = fits[names[used[0]]], factors / (factors[used[0]] or 1)  # the leader keeps its own deviation
        if len(used) > 1:
            words = "a blend of " + "; and ".join(
                f"{fits[names[k]].describe()} ({100 * weights[k]:.0f} %)" for k in used
            )
            winner = Blend([fits[names[k]] for k in used], weights[used], factors[used], words)
        chosen = {names[k]: float(weights[k]) for k in used}
        checked = _cross_fitted(checks, gains, factors, blended=len(used) > 1)
        return Selection(winner, chosen, fits, comparison, replace(checked, tempering=checks[used[0]].tempering))

    def _predict(self, X: Array, with_std: bool) -> tuple[Array, Any]:
        mean, std = super()._predict(X, with_std)
        return mean, std * self._validation.std_factor if with_std and self._y.ndim == 1 else std

    @property
    def _selection(self) -> Selection:
        assert isinstance(self._fit, Selection)
        return self._fit

    @property
    def _validation(self) -> Validation:
        return self._selection.validation

    def _fitted_member(self, name: str) -> Surrogate:
        """One candidate as an estimator of its own, without fitting it again."""
        model = self._member(name)
        model.__dict__.update(_X=self._X, _y=self._y, _seed=self._seed, n_features_in_=self.n_features_in_)
        model._fit, model._lazy = self._selection.members[name], {"validation": self.comparison_._validations[name]}
        return model

    def _leading(self) -> Surrogate:
        return self._fitted_member(self.chosen_)

    @property
    def chosen_(self) -> str:
        return next(iter(self.weights_))

    @property
    def weights_(self) -> dict[str, float]:
        return self._selection.weights

    @property
    def comparison_(self) -> Comparison:
        return self._selection.comparison


def _cross_fitted(checks: list[Validation], gains: Array, factors: Array, blended: bool) -> Validation:
    """Each fold is predicted with the weights that the other folds choose, so choosing does not flatter the score."""
    first, residuals = checks[0], np.column_stack([check.residuals for check in checks])
    folds = first.folds if len(np.unique(first.folds)) > 1 else np.arange(len(first.rows)) % 2
    stds = np.column_stack([check.std for check in checks]) * factors
    # A candidate that explodes on one fold has lost already, and must not win that fold on its record in the others.
    errors = np.array([check.rmse for check in checks]) * gains
    left = errors <= _OUTCLASSED * errors.min()
    residuals, stds, gains = residuals[:, left], stds[:, left], gains[left]
    predicted, std = np.zeros((2, len(folds)))
    for fold in np.unique(folds):
        held = folds == fold
        weights = _stack(residuals[~held] * gains)
        residual = residuals[held] @ weights
        predicted[held] = first.observed[held] - residual
        std[held] = np.hypot(stds[held] @ weights, blended * np.abs(residuals[held] - residual[:, None]) @ weights)
    return replace(first, predicted=predicted, std=std)
