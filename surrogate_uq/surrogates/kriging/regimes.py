"""Outputs with two regimes, such as buckled or not: a smooth fit to each side, and a rule for which one holds.

At a *kink* the output is the higher, or the lower, of the two fits. At a *jump* a classifier draws the boundary. Either
way, a point's *margin* is positive where the second regime holds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core.codec import stored_as
from ...core.errors import require
from ...core.numeric import Array, varies
from ...inputs.joint import Inputs
from ..base import Surrogate
from ..common.fits import Constant, Fit, Member, Plausible, as_correlation, error_correlation, plausible
from ..common.runs import Runs
from ..common.scales import InputScale
from .classifier import Classifier
from .estimator import Kriging
from .partition import partition

# The values of a rule. For a kink it is also the sign that turns second − first into the margin.
_HIGHER = 1
_LOWER = -1
_JUMP = 0

# The test for a kink. These were chosen by trial; the kinks and jumps in benchmarks/ablation.py would show a change.
_LEAST_AGREEMENT = 0.85  # the share of each side's runs at which its own fit must be the higher (or the lower)
# No run may break that rule by more than so many standard deviations of the fits, and this share of the output's.
_TOLERATED_STDS = 4.0
_TOLERATED_SHARE = 0.02
_TIE = 1e-3  # of the output's standard deviation: runs at which the two fits are closer do not vote

_MOST_CLASSIFIED = 400  # runs, for the sake of time


@stored_as("boundary")
@dataclass(frozen=True)
class Boundary:
    """Where an output jumps: a classifier of scaled inputs, whose margin is positive in the second regime."""

    scale: InputScale
    classifier: Classifier


class _Prediction(NamedTuple):
    """The prediction of two regimes at m points. Each array has shape (m,)."""

    mean: Array
    in_second: Array  # whether the second regime was chosen
    side_std: Array  # the chosen fit's standard deviation
    choice_std: Array  # the one that comes from the chance of having chosen wrongly


@stored_as("regimes")
@dataclass(frozen=True)
class TwoRegimes:
    """A fit that predicts one side's value or the other's, never between. Its error allows for a wrong side."""

    first: Fit
    second: Fit
    rule: int  # 1 for the higher of the two, −1 for the lower, 0 for the side of the boundary
    boundary: Boundary | None  # None at a kink

    def mean(self, X: Array) -> Array:
        first = self.first.mean(X)
        second = self.second.mean(X)
        if self.boundary is None:
            margin = self.rule * (second - first)
        else:
            margin = self.boundary.classifier.latent_mean(self.boundary.scale(X))
        return np.where(margin > 0, second, first)

    def _prediction(self, X: Array) -> _Prediction:
        """Return the side that is chosen at each point, its mean, and the two parts of its error."""
        first, first_std = self.first.mean_std(X)
        second, second_std = self.second.mean_std(X)
        if self.boundary is None:
            margin = self.rule * (second - first)
            margin_std = np.hypot(first_std, second_std)
            error_if_wrong = margin_std
        else:
            margin, margin_std = self.boundary.classifier.latent_mean_std(self.boundary.scale(X))
            error_if_wrong = np.abs(second - first)
        in_second = margin > 0
        chance_of_wrong = special.ndtr(-np.abs(margin) / (margin_std + 1e-300))
        side_std = np.where(in_second, second_std, first_std) + 1e-9 * np.abs(second - first)  # a constant side has 0
        mean = np.where(in_second, second, first)
        return _Prediction(mean, in_second, side_std, np.sqrt(chance_of_wrong) * error_if_wrong)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        prediction = self._prediction(X)
        return prediction.mean, np.hypot(prediction.side_std, prediction.choice_std)

    @property
    def jumps(self) -> bool:
        return self.boundary is not None

    @property
    def inner(self) -> Sequence[Fit]:
        return self.first, self.second

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """Return a function that gives the mean and standard deviation under ``count`` draws of the boundary."""
        boundary = self.boundary
        if boundary is not None:
            margin_draws = boundary.classifier.latent_draws(count, rng)
        first_draws = plausible(self.first, count, rng)
        second_draws = plausible(self.second, count, rng)

        def at(X: Array) -> tuple[Array, Array]:
            first, first_std = first_draws(X)
            second, second_std = second_draws(X)
            if boundary is None:
                margin = self.rule * (second - first)
            else:
                margin = margin_draws(boundary.scale(X))
            return np.where(margin > 0, second, first), np.where(margin > 0, second_std, first_std)

        return at

    def correlation(self, X: Array) -> Array:
        """Return the correlations of the errors at m points, shape (m, m). The two sides' fits err independently."""
        _, in_second, side_std, choice_std = self._prediction(X)
        within_side = np.where(in_second, error_correlation(self.second, X), error_correlation(self.first, X))
        same_side = in_second == in_second[:, None]
        covariance = within_side * same_side * np.outer(side_std, side_std)
        if self.boundary is None:
            return as_correlation(covariance + np.diag(choice_std**2))
        # A shift of the boundary makes errors of opposite signs on its two sides.
        signed_std = np.where(in_second, -choice_std, choice_std)
        _, margin_covariance = self.boundary.classifier.latent_mean_covariance(self.boundary.scale(X))
        return as_correlation(covariance + as_correlation(margin_covariance) * np.outer(signed_std, signed_std))

    def describe(self) -> str:
        joint = "that meet in a kink"
        if self.rule == _JUMP:
            joint = "with a jump between them"
        return f"two regimes {joint}, one fitted by {self.first.describe()} and the other by {self.second.describe()}"


class Regimes(Surrogate):
    """The family of surrogates that fits kriging to each of two regimes, and finds the boundary between them."""

    def __init__(self, inputs: Inputs | None = None, *, random_state: Any = 0) -> None:
        self.inputs = inputs
        self.random_state = random_state

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        members = self.members(runs, rng)
        require(members, "the runs show no second regime.")
        return members[0].fit

    def members(self, runs: Runs, rng: np.random.Generator) -> list[Member]:
        """Return a list of the one fit with two regimes, which is empty if the runs show only one."""
        regimes = partition(runs)
        if regimes is None:
            return []
        kriging = Kriging()

        def fitted(side: Runs) -> Member:
            return kriging.member(kriging.trials(side, rng)[0])

        return [two_regimes(runs, regimes.second, regimes.relevance, fitted)]


def two_regimes(runs: Runs, second: Array, relevance: Array, fitted: Callable[[Runs], Member]) -> Member:
    """Return the fit with two regimes, and the function that makes it again on some of the same runs.

    ``second``, shape (n,), marks the runs of the second regime. ``relevance``, shape (d,), says how much each input
    seems to matter. ``fitted`` fits the runs of one regime.
    """
    first_side = _fit_side(runs[~second], fitted)
    second_side = _fit_side(runs[second], fitted)
    rule = _find_rule(first_side.fit, second_side.fit, runs, second)
    boundary = None
    if rule == _JUMP:
        boundary = _fit_boundary(runs.X, second, relevance)
    side_of_point = dict(zip(map(bytes, runs.X), second))

    def refit(part: Runs) -> Fit:
        in_second = np.array([side_of_point[bytes(x)] for x in part.X])
        if in_second.all():
            return second_side.refit(part)
        if not in_second.any():
            return first_side.refit(part)
        new_boundary = None
        if boundary is not None:
            sites, signs = _sites_and_signs(boundary.scale, part.X, in_second)
            new_boundary = Boundary(boundary.scale, Classifier.fitted(boundary.classifier.kernel, sites, signs))
        return TwoRegimes(first_side.refit(part[~in_second]), second_side.refit(part[in_second]), rule, new_boundary)

    return Member(TwoRegimes(first_side.fit, second_side.fit, rule, boundary), refit)


def _fit_side(side: Runs, fitted: Callable[[Runs], Member]) -> Member:
    """Return the fit to one regime's runs, which is a constant on a plateau."""
    if varies(side.y):
        return fitted(side)
    return Member(Constant(side.y[0]), lambda part: Constant(part.y[0]))


def _find_rule(first_fit: Fit, second_fit: Fit, runs: Runs, in_second: Array) -> int:
    """Return whether the output is the higher of the two fits, or the lower, or jumps between them."""
    first, first_std = first_fit.mean_std(runs.X)
    second, second_std = second_fit.mean_std(runs.X)
    difference = second - first
    fits_cross = 0 < np.mean(difference > 0) < 1
    if not fits_cross:
        return _JUMP

    # Each side votes by itself, since a small one could be wholly wrong and not show in the total.
    output_std = np.std(runs.y)
    untied = np.abs(difference) > _TIE * output_std
    voters = [side for side in (untied & in_second, untied & ~in_second) if side.any()]
    if not voters:
        return _JUMP

    own_above_other = np.where(in_second, difference, -difference)
    tolerance = np.maximum(_TOLERATED_STDS * np.hypot(first_std, second_std), _TOLERATED_SHARE * output_std)
    for rule in (_HIGHER, _LOWER):
        lead = rule * own_above_other  # positive where a run obeys the rule
        sides_agree = all(np.mean(lead[side] > 0) >= _LEAST_AGREEMENT for side in voters)
        if sides_agree and np.all(lead > -tolerance):
            return rule
    return _JUMP


def _fit_boundary(X: Array, second: Array, relevance: Array) -> Boundary:
    """Return the better of two boundaries: on the standardised inputs, or on those weighted by their ``relevance``."""
    standardised = InputScale.standardising(X)
    weighted = replace(standardised, factor=standardised.factor * relevance / np.sqrt(np.mean(relevance**2)))
    boundaries = []
    for scale in (standardised, weighted):
        sites, signs = _sites_and_signs(scale, X, second)
        boundaries.append(Boundary(scale, Classifier.best(sites, signs)))
    return min(boundaries, key=lambda boundary: boundary.classifier.loss)


def _sites_and_signs(scale: InputScale, X: Array, second: Array) -> tuple[Array, Array]:
    """Return the runs as a classifier takes them: scaled points, and 1 for the second regime or −1 for the first."""
    return scale(X[:_MOST_CLASSIFIED]), np.where(second[:_MOST_CLASSIFIED], 1.0, -1.0)
