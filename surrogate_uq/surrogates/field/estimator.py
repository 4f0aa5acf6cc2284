"""A surrogate of a whole curve or field.

Curves have shape (n, m), with a row for each run and a column for each position, and are NaN beyond their own ends.
Each is reduced to a *code*: the moves that align it, if any, followed by the coefficients of its principal modes. Each
number of the code has its own surrogate. A *suspect* is a run that is left out because the others contradict it, and is
*unsettled* while it may yet be true. A *gap* is a region where runs crashed.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.notes import Note
from ...core.numeric import Array, Frame, as_floats, as_real, require_fraction
from ...core.threads import one_blas_thread
from ...inputs.columns import Columns
from ..base import Surrogate
from ..common.arguments import checked_levels, checked_trust
from ..common.regions import Unsettled, gaps_left
from ..common.runs import Runs
from ..common.screened import Screened
from ..common.trained import NOTABLE_SHARE, least_good_q2, noise_note, rounding_error, suspect_notes
from ..common.validation import conformal_quantile
from ..kriging.suspects import as_numbers, failed_points, suspect_rows, unsettled_rows
from ..selection.auto import AutoSurrogate, checked_bounds
from .choice import best_modes
from .curves import as_traces, extremes, held_beyond_ends, interpolated, require_own_ends
from .landmarks import Trace
from .mode_fits import fit_modes
from .modes import spacing_weights
from .validation import validate_curves

_LEAST_REPLICATES = 3  # repeated runs, for their scatter to measure the noise
_LEAST_NOISE = 1e-5  # of the variance: less is rounding
_WARNINGS_OF_THE_RUNS = ("few_runs", "constant_output", "coarse_runs_ignored")  # which hold for every mode alike


class FieldSurrogate(Screened, RegressorMixin, BaseEstimator):
    """Predicts a curve or a field, through a surrogate of each of its principal modes.

    The number of modes, a square root or a logarithm, and the alignment of features that move are all chosen by
    validation. If the curves have their own ends, the end is learnt too.

    Parameters
    ----------
    surrogate : a surrogate of this package, optional
        Fitted to each mode. With ``AutoSurrogate``, the default, the modes that add little error get plain kriging.
    along : array (m,), optional
        The increasing positions of a curve, which are then weighted by their spacing. By default they are even.
    weights : array (m,), optional
        What each value stands for, such as its share of a mesh's volume. They weigh the modes, Q² and the overall
        Sobol' indices. Values with weights are never aligned.

    Attributes
    ----------
    q2_ : float
        On held-out curves, pooled over the positions.
    n_modes_ : int
    description_ : str
    suspect_runs_ : array of int

    Examples
    --------
    >>> t, X = np.linspace(0, 2, 50), np.linspace(1, 2, 12)[:, None]
    >>> field = uq.FieldSurrogate(uq.Kriging("gaussian"), along=t).fit(X, np.exp(-X * t))
    >>> bool(np.allclose(field.predict([[1.5]]), np.exp(-1.5 * t), atol=1e-3))
    True
    """

    def __init__(self, surrogate: Surrogate | None = None, *, along: Any = None, weights: Any = None) -> None:
        self.surrogate = surrogate
        self.along = along
        self.weights = weights

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    # Fitting.

    def _template(self) -> Surrogate:
        """Return the surrogate that is copied for each mode."""
        if self.surrogate is None:
            return AutoSurrogate()
        return self.surrogate

    def fit(self, X: Any, y: Any, *, cheaper: Any = (), trusted: Any = ()) -> Self:
        """Fit to ``X``, shape (n, d), and ``y``, shape (n, m).

        ``cheaper`` and ``trusted`` are as for ``MultiFidelity``.
        A curve that ends on its own is NaN beyond its end. With ``along``, ``y`` may also be a list of pairs
        (positions, values), each on its own steps, which keeps all their detail.
        """
        template = self._template()
        require(
            isinstance(template, Surrogate), f"surrogate must be one of this package's; got {type(template).__name__}."
        )
        if template.inputs:
            columns = template.inputs.columns
        else:
            columns = Columns.of(X)
        if template.inputs or columns.levels:
            X = columns.indexed(X, "X")
        traces = as_traces(y, self.along)
        if traces:
            along = as_floats(self.along, "along")
            y = np.array([interpolated(trace, along) for trace in traces])

        ended = self._beyond_ends(X, y)
        if ended.any():  # scikit-learn refuses NaN, so those values are put back after its checks
            y = np.where(ended, 0, y)
        X, Y = validate_data(self, X, y, dtype=np.float64, order="C", multi_output=True, y_numeric=True)
        if columns.names:
            X = columns.array(X, "X")
        Y = as_floats(Y, "y")
        levels = checked_levels(cheaper, columns, X, Y)
        runs = Runs(X, np.where(ended, np.nan, Y), cheaper=levels, trusted=checked_trust(trusted, len(X)))
        return self.fit_runs(runs, columns, traces)

    def _beyond_ends(self, X: Any, y: Any) -> Array:
        """Return a mask of the values of ``y`` that lie beyond their curve's end, and refuse any other NaN.

        Only arrays may hold NaN. For anything else the mask is a single False.
        """
        if not (isinstance(y, np.ndarray) and y.ndim == 2 and isinstance(X, np.ndarray | Frame)):
            return np.zeros((), bool)
        n = len(np.asarray(X))
        require(len(y) == n, f"y needs a row for each of the {n} runs; got shape {y.shape}.")
        missing = np.isnan(as_real(y, "y"))
        require_own_ends(missing, has_positions=self.along is not None)
        return missing

    def fit_runs(self, runs: Runs, columns: Columns, traces: Sequence[Trace | None] = ()) -> Self:
        """Fit runs that are already checked. ``traces`` are their curves on their own steps, where those are known."""
        self.flat_ = runs.y.ndim == 1  # the output is one number, and is predicted with shape (n,)
        self.n_features_in_ = runs.X.shape[1]
        runs = replace(runs, y=runs.y.reshape(len(runs), -1))
        self.along_ = self._checked_positions(runs.y.shape[1])
        require(
            self.weights is None or not np.isnan(runs.y).any(),
            "curves that end on their own must be aligned, and values with weights never are. Leave out weights.",
        )
        template = self._template()
        require(not runs.cheaper or "cheaper" in template.extras, "cheaper runs need surrogate=MultiFidelity().")
        self.forget_screening()
        with one_blas_thread():
            # Suspects and gaps are found once, for whole curves, from one number for each curve.
            numbers = as_numbers(replace(runs, y=held_beyond_ends(runs.y), cheaper=()).encoded(columns, None))
            runs = replace(runs, failed=None)
            suspects = np.empty(0, int)
            if template.get_params().get("discount_suspects"):
                suspects = suspect_rows(numbers)
            unsettled = unsettled_rows(numbers, suspects)
            if len(unsettled):
                other = copy(self)
                other._fit_without(np.setdiff1d(suspects, unsettled), runs, columns, template, traces)
                self.if_true_ = other
            self._fit_without(suspects, runs, columns, template, traces)
            if len(unsettled):
                self._keep_unsettled(unsettled, runs[unsettled], columns)
            sound = numbers.without(suspects)
            self.gaps_ = gaps_left(failed_points(numbers, suspects), sound.X, sound.y, None)
        return self

    def _checked_positions(self, m: int) -> Array:
        """Return the ``m`` positions of the curves, which are 0, 1, 2 and so on unless the user gave them."""
        if self.along is None:
            return np.arange(m, dtype=float)
        along = as_floats(self.along, "along")
        require(along.shape == (m,), f"along must hold the {m} positions of y; got shape {along.shape}.")
        require(np.all(np.diff(along) > 0), "along must increase. Sort the positions, and merge repeated ones.")
        return along

    def _fit_without(
        self, suspects: Array, runs: Runs, columns: Columns, template: Surrogate, traces: Sequence[Trace | None]
    ) -> None:
        """Find the modes, fit them and validate the whole, on all the runs but those in the rows ``suspects``."""
        self.suspect_runs_ = suspects
        self.suspect_labels_: list[str] = []
        # A failure analysis must still see the suspects' points and extremes: a spike may be real.
        self.discounted_ = (runs.X[suspects], extremes(runs.y[suspects]))
        traces = [trace for row, trace in enumerate(traces) if row not in suspects]
        runs = runs.without(suspects)

        Y = runs.y
        if runs.cheaper:  # every level shares the same modes
            Y = np.vstack([runs.y, *(level.y for level in runs.cheaper)])
        weights = self.weights_
        encoded = runs.encoded(columns, template.inputs).weighed()
        if self.weights is None:
            modes, codes = best_modes(encoded, Y, self.along_, weights, _every_trace(Y, self.along_, traces))
        else:  # values with weights lie on no axis, so they cannot be aligned
            modes, codes = best_modes(encoded, Y, None, weights, [])

        fits = fit_modes(modes, codes, runs, columns, template, weights)
        self.estimators_ = fits.surrogates
        self.error_shares_ = fits.error_shares
        self.gains_ = fits.gains
        self.modes_ = modes.truncated(len(fits.surrogates))
        by_mode = [model.trained_.validation for model in self.estimators_]
        self.validation_ = validate_curves(
            runs.y, codes[: len(runs)], self.modes_, by_mode, self.gains_, self.along_, weights
        )
        self.noise_ = self._noise(runs)

    def _keep_unsettled(self, rows: Array, suspects: Runs, columns: Columns) -> None:
        """Record how the curves of the unsettled ``suspects`` depart from their predictions, and in which region."""
        points = columns.one_hot(suspects.X)
        predicted = self.modes_.decoded(self._codes_at(points))
        departures = np.nan_to_num(suspects.y - predicted)
        sound = self._first_mode.trained_.runs
        self.unsettled_ = Unsettled.beside(rows, points, departures, sound.X, sound.y)

    def _noise(self, runs: Runs) -> Array | None:
        """Return the standard deviation of a stochastic simulator's noise at each position, or None if there is none.

        It is measured on replicates. Without them, all that is not predicted is taken for noise.
        """
        Y = held_beyond_ends(runs.y)
        first, group, counts = runs.replicates()
        freedom = len(runs) - len(first)
        if freedom >= _LEAST_REPLICATES:
            means = np.zeros((len(first), Y.shape[1]))
            np.add.at(means, group, Y / counts[group, None])
            variance = np.sum((Y - means[group]) ** 2, axis=0) / freedom
        elif runs.stochastic and self.validation_.errors is not None:
            variance = self.validation_.errors**2
        else:
            return None
        if self.weights_ @ variance > _LEAST_NOISE * self.weights_ @ Y.var(axis=0):
            return np.sqrt(variance)
        return None

    # Predicting.

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the curves, shape (n, m), NaN beyond their own ends, and on request their standard deviations."""
        codes, code_stds = self._predicted_codes(X, with_std=return_std)
        mean = np.clip(self.modes_.decoded(codes), *self.bounds_)
        mean = self.modes_.cut_at_ends(mean, codes, self.along_)
        if not return_std:
            return self._shaped_like_y(mean)
        std = self.modes_.cut_at_ends(self._std(codes, code_stds), codes, self.along_)
        return self._shaped_like_y(mean), self._shaped_like_y(std)

    def predict_interval(self, X: Any, level: float = 0.95, *, whole_curve: bool = False) -> tuple[Array, Array]:
        """Return bounds that hold with probability ``level`` at each position or, with ``whole_curve``, at all at once.

        They go on for as long as the curve may, and are those of a curve that has not ended.
        """
        require_fraction("level", level)
        validation = self.validation_
        codes, code_stds = self._predicted_codes(X, with_std=True)
        mean = self.modes_.decoded(codes)
        half_width: Array | float = np.inf
        if validation.is_calibrated:
            factor = self._interval_factor(level, whole_curve)
            half_width = factor * self._std(codes, code_stds) + rounding_error(mean)
        if self.modes_.own_end:
            _, _, latest_ends = self.predict_end(X, level)
            mean = np.where(self.along_ > latest_ends[:, None], np.nan, mean)
        low = mean - half_width
        high = mean + half_width
        if self.unsettled_:
            low, high = self.spanning_suspects(self.estimators_[0].encoded(X), low, high)
        low, high = np.clip([low, high], *self.bounds_)
        return self._shaped_like_y(low), self._shaped_like_y(high)

    def _interval_factor(self, level: float, whole_curve: bool) -> float:
        """Return the half-width of a prediction interval, in standard deviations."""
        if not whole_curve:
            return self.validation_.pointwise_factor(level)
        largest_scores = self.validation_.largest
        if largest_scores is None:
            raise InputError("this surrogate was saved by an earlier release. Fit it again.")
        return conformal_quantile(largest_scores, level)

    def predict_end(self, X: Any, level: float = 0.95) -> tuple[Array, Array, Array]:
        """Return where each curve ends, and a lower and an upper bound that hold that with probability ``level``."""
        check_is_fitted(self)
        first = self.estimators_[0]  # of the end, if the curves have their own
        if not self.modes_.own_end:
            last = np.full(len(first.encoded(X)), self.along_[-1])
            return last, last.copy(), last.copy()
        code = first.predict(X)
        low, high = first.predict_interval(X, level)
        return self.modes_.ends(code[:, None]), self.modes_.ends(low[:, None]), self.modes_.ends(high[:, None])

    def error_parts(self, X: Any) -> Array:
        """Return independent errors of whole curves, shape (n, parts, m), whose squares add up to the variance.

        There is a part for each number of the code, and a last one for what the modes leave out.
        """
        codes, code_stds = self._predicted_codes(X, with_std=True)
        rest = np.tile(self.validation_.rest, (len(codes), 1))
        return np.stack([*self.modes_.changes(codes, code_stds), rest], axis=1) * self.validation_.factors

    def _predicted_codes(self, X: Any, with_std: bool) -> tuple[Array, Array]:
        """Check the points ``X``, and return their codes and those codes' standard deviations, or an empty array."""
        check_is_fitted(self)
        points = self.estimators_[0].encoded(X, type(self).__name__)
        if not with_std:
            return self._codes_at(points), np.empty(0)
        parts = [model.trained_ for model in self.estimators_]
        predictions = [part.mean_std(points) for part in parts]  # (modes, 2, n)
        means, stds = np.transpose(predictions, (1, 2, 0))
        return means * self.gains_, stds * [part.validation.std_factor for part in parts]

    def _codes_at(self, points: Array) -> Array:
        """Return the predicted codes, shape (n, modes), at points that are already encoded."""
        return np.column_stack([model.trained_.mean(points) for model in self.estimators_]) * self.gains_

    def _std(self, codes: Array, code_stds: Array) -> Array:
        """Return the calibrated standard deviation of the curves, which includes what the modes leave out."""
        return np.hypot(self.modes_.deviation(codes, code_stds), self.validation_.rest) * self.validation_.factors

    def _shaped_like_y(self, curves: Array) -> Array:
        if self.flat_:
            return curves[:, 0]
        return curves

    # What was learnt.

    @property
    def _first_mode(self) -> Surrogate:
        """The surrogate of the first principal mode, which comes after those of the moves."""
        return self.estimators_[self.modes_.offset]

    @property
    def weights_(self) -> Array:
        """The weights of the positions, shape (m,), with a mean of 1."""
        if self.weights is None:
            if self.along is None:
                return np.ones(len(self.along_))
            return spacing_weights(self.along_)
        weights = as_floats(self.weights, "weights")
        require(
            weights.shape == self.along_.shape and weights.min() >= 0 and weights.any(),
            f"weights must hold a number of 0 or more for each of the {len(self.along_)} values of y.",
        )
        return weights / weights.mean()

    @property
    def q2_(self) -> float:
        return self.validation_.q2

    @property
    def bounds_(self) -> tuple[float, float]:
        """The floor and the cap that were stated for the surrogate."""
        return checked_bounds(getattr(self.surrogate, "bounds", None))

    @property
    def noise_share_(self) -> float:
        """The noise's share of the curves' variance, pooled over the positions."""
        errors = self.validation_.errors
        if self.noise_ is None or errors is None:
            return 0.0
        noise_variance = self.weights_ @ self.noise_**2
        squared_error = self.weights_ @ errors**2  # which is the share 1 − Q² of the variance
        return float(min((1 - self.q2_) * noise_variance / squared_error, 1))

    @property
    def n_modes_(self) -> int:
        return len(self.modes_.shapes)

    @property
    def description_(self) -> str:
        return f"{self.modes_.describe()}, the first fitted by {self._first_mode.description_}"

    @property
    def warnings(self) -> list[Note]:
        """The warnings that every result drawn from this surrogate should carry."""
        notes = [note for note in self._first_mode.trained_.warnings if note.code in _WARNINGS_OF_THE_RUNS]
        if self.noise_share_ > NOTABLE_SHARE:
            notes.append(noise_note(self.noise_share_))
        if self.q2_ < least_good_q2(reachable=1 - self.noise_share_):
            notes.append(catalogue.POOR_CURVE_SURROGATE(q2=self.q2_))
        labels = self.suspect_labels_ or [f"index {row}" for row in self.suspect_runs_]
        unsettled = np.empty(0, int)
        if self.unsettled_:
            unsettled = self.unsettled_.rows
        return notes + suspect_notes(labels, np.isin(self.suspect_runs_, unsettled))


def _every_trace(Y: Array, along: Array, known: Sequence[Trace | None]) -> list[Trace]:
    """Return each curve of ``Y`` on its own steps if those are ``known``, and else at the positions that it reaches."""
    traces = []
    for y, trace in zip_longest(Y, known):
        if trace is None:
            reached = np.isfinite(y)
            trace = Trace(along[reached], y[reached])
        traces.append(trace)
    return traces
