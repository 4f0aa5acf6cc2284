"""Choosing among the families, or blending them, by cross-validation."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ...core.codec import stored_as
from ...core.errors import require, require_choice
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ..base import Surrogate, seed_from
from ..common.fits import Blend, Fit, error_correlation
from ..common.runs import Runs
from ..common.tails import TailPoints
from ..common.trained import Trained
from ..common.validation import POOR_Q2, Validation, assign_folds
from .comparison import Comparison, reason, require_finite, summarise
from .families import FAMILIES

_LEAST_WEIGHT = 0.1
_BLEND_GAIN = 0.9  # of the best member's squared error, which a blend must get under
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

    def correlation(self, X: Array) -> Array:
        return error_correlation(self.winner, X)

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
            if np.sum((R @ found) ** 2) < _BLEND_GAIN:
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


def _penalties(fits: dict[str, Fit], checks: list[Validation], gains: Array, inputs: Inputs | None) -> Array:
    """For what the folds cannot see. Selected polynomial terms are the less stable, and must win by a margin."""
    penalties = np.array([FAMILIES[name].penalty for name in fits])
    if inputs is not None and len(fits) > 1 and len(checks[0].std):
        probes = TailPoints.of(inputs, 4096)
        penalties *= [probes.penalty(f, check.std, gain) for f, check, gain in zip(fits.values(), checks, gains)]
    return penalties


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
        With several outputs, each of the three is a list.
    """

    extras = ("noise",)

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
        member = FAMILIES[name].make(self.inputs).set_params(random_state=self.seed_)
        member.seed_ = seed_from(self.seed_)
        return member

    def fitted(self, runs: Runs) -> Selection:
        X, y, folds, fits = runs.X, runs.y, assign_folds(runs, self.seed_), {}
        outcomes: dict[str, tuple[Validation, float] | str] = {}
        for name in self.candidates or [name for name, family in FAMILIES.items() if family.by_default(y)]:
            try:
                started = time.perf_counter()
                trained, seconds = self._member(name).fit_runs(runs).trained_, time.perf_counter() - started
                outcomes[name], fits[name] = (require_finite(trained.cross_validate(folds)), seconds), trained.fit
            except (ValueError, ArithmeticError, MemoryError) as error:
                outcomes[name] = reason(error)
        comparison = summarise(outcomes, y)
        require(fits, f"no surrogate could be fitted. {' '.join(comparison.warnings)}")
        names = _contenders(comparison.validations)
        checks = [comparison.validations[name] for name in names]
        residuals = np.column_stack([check.residuals for check in checks])
        gains = _gains([fits[name] for name in names], checks, X[runs.scored], self.seed_)
        gains *= _penalties({name: fits[name] for name in names}, checks, gains, self.inputs)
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

    def trained_with(self, runs: Runs, fit: Fit) -> Trained:
        """Learning curves refit the leading family alone."""
        assert isinstance(fit, Selection)
        leader = self._member(next(iter(fit.weights)))
        return Trained(
            runs, fit, leader.fitted, self.seed_, validated=fit.validation, std_factor=fit.validation.std_factor
        )

    def _selected(self, part: Callable[[Selection], Any]) -> Any:
        values = [part(trained.fit) for trained in self.parts if isinstance(trained.fit, Selection)]
        return values if self.several else values[0]

    @property
    def chosen_(self) -> Any:
        return self._selected(lambda selection: next(iter(selection.weights)))

    @property
    def weights_(self) -> Any:
        return self._selected(lambda selection: selection.weights)

    @property
    def comparison_(self) -> Any:
        return self._selected(lambda selection: selection.comparison)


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
