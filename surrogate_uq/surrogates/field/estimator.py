"""A surrogate of a whole curve or field."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from ...core import catalogue
from ...core.codec import stored_as
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array, Frame, as_floats, as_real, require_fraction
from ...core.parallel import mapped
from ...core.threads import one_blas_thread
from ...inputs.columns import Columns
from ..base import Surrogate, checked_levels, checked_trust
from ..common.regions import Unsettled, gaps_left
from ..common.runs import Runs
from ..common.screened import Screened
from ..common.trained import NOTABLE_SHARE, noise_note, suspect_notes
from ..common.validation import POOR_Q2, conformal_quantile
from ..kriging.estimator import PlainKriging
from ..kriging.suspects import as_numbers, failed_points, suspect_rows, unsettled_rows
from ..selection.auto import AutoSurrogate, checked_bounds
from .choice import best_modes
from .design_summary import DesignSummary
from .landmarks import Trace
from .modes import Modes, spacing_weights

_NEGLIGIBLE = 0.05  # of the error so far: modes that hold less variance than this are not worth a fit
_MOST_SEARCHED = 5  # modes that get AutoSurrogate's whole search
_LEVELS = np.concatenate([np.linspace(0, 0.98, 50), 1 - np.geomspace(0.015, 1e-4, 20)])
_SHOWN = 12
_LEAST_REPLICATES = 3
_LEAST_GOING = 3  # curves at a position, for their mean residual to tell anything
_LEAST_NOISE = 1e-5  # of the variance: less is rounding


@stored_as("curve-validation")
@dataclass(frozen=True)
class CurveValidation:
    """What held-out curves say, in a size that does not grow with their number."""

    q2: float
    rest: Array  # the deviation of what the modes leave out, at each position
    factors: Array  # on the deviation at each position, so that the scores there have an RMS of 1
    quantiles: Array  # of the absolute scores, at _LEVELS
    observed: Array  # the best, the median and the worst held-out curve
    predicted: Array
    shown: Array  # some of the runs
    extremes: Array  # (n, 2): each run's lowest and highest value
    bias: Array | float = 0.0  # the size of the mean residual, beyond chance: a scale or an alignment leaves one
    errors: Array | None = None  # the RMS of the residuals, at each position
    largest: Array | None = None  # each held-out curve's largest absolute score
    design: DesignSummary | None = None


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
        self.surrogate, self.along, self.weights = surrogate, along, weights

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, *, cheaper: Any = (), trusted: Any = ()) -> Self:
        """Fit to ``X``, shape (n, d), and ``y``, shape (n, m).

        ``cheaper`` and ``trusted`` are as for ``MultiFidelity``.
        A curve that ends on its own is NaN beyond its end. With ``along``, ``y`` may also be a list of pairs
        (positions, values), each on its own steps, which keeps all their detail.
        """
        template = AutoSurrogate() if self.surrogate is None else self.surrogate
        require(
            isinstance(template, Surrogate), f"surrogate must be one of this package's; got {type(template).__name__}."
        )
        columns = template.inputs.columns if template.inputs else Columns.of(X)
        X = columns.indexed(X, "X") if template.inputs or columns.levels else X
        traces = _as_traces(y, self.along)
        if traces:
            y = np.array([_on(as_floats(self.along, "along"), trace) for trace in traces])
        ended = np.zeros((), bool)
        if isinstance(y, np.ndarray) and isinstance(X, np.ndarray | Frame) and y.ndim == 2:
            require(
                len(np.asarray(y)) == len(np.asarray(X)),
                f"y needs a row for each of the {len(np.asarray(X))} runs; got shape {np.shape(y)}.",
            )
            ended = _beyond_ends(np.isnan(as_real(y, "y")), self.along is not None)
            y = np.where(ended, 0, y) if ended.any() else y
        X, Y = validate_data(self, X, y, dtype=np.float64, order="C", multi_output=True, y_numeric=True)
        X = columns.array(X, "X") if columns.names else X
        Y = as_floats(Y, "y")
        levels = checked_levels(cheaper, columns, X, Y)
        runs = Runs(X, np.where(ended, np.nan, Y), cheaper=levels, trusted=checked_trust(trusted, len(X)))
        return self.fit_runs(runs, columns, traces)

    def fit_runs(self, runs: Runs, columns: Columns, traces: Sequence[Trace | None] = ()) -> Self:
        """``fit``, for runs that are already checked. ``traces`` are their curves on their own steps, where known."""
        self.flat_, self.n_features_in_ = runs.y.ndim == 1, runs.X.shape[1]
        runs = replace(runs, y=runs.y.reshape(len(runs), -1))
        template, m = AutoSurrogate() if self.surrogate is None else self.surrogate, runs.y.shape[1]
        self.along_ = np.arange(m, dtype=float) if self.along is None else as_floats(self.along, "along")
        require(self.along_.shape == (m,), f"along must hold the {m} positions of y; got shape {self.along_.shape}.")
        require(np.all(np.diff(self.along_) > 0), "along must increase. Sort the positions, and merge repeated ones.")
        require(not runs.cheaper or "cheaper" in template.extras, "cheaper runs need surrogate=MultiFidelity().")
        self.forget_screening()
        with one_blas_thread():
            numbers = as_numbers(replace(runs, y=_held(runs.y), cheaper=()).encoded(columns, None))
            suspects = np.empty(0, int)
            if template.get_params().get("discount_suspects"):
                suspects = suspect_rows(numbers)
            unsettled = unsettled_rows(numbers, suspects)
            runs = replace(runs, failed=None)  # the gaps are the curves', and not each mode's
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

    def _fit_without(
        self, suspects: Array, runs: Runs, columns: Columns, template: Surrogate, traces: Sequence[Trace | None]
    ) -> None:
        self.suspect_runs_ = suspects
        self.suspect_labels_: list[str] = []
        # A failure analysis must still see them: a spike may be real.
        self.discounted_ = runs.X[suspects], _extremes(runs.y[suspects])
        known = [trace for row, trace in enumerate(traces) if row not in suspects]
        runs = runs.without(suspects)
        Y = np.vstack([runs.y, *(level.y for level in runs.cheaper)]) if runs.cheaper else runs.y
        along = None
        whole = []
        if self.weights is None:
            along = self.along_
            whole = [own or Trace(along[np.isfinite(y)], y[np.isfinite(y)]) for y, own in zip_longest(Y, known)]
        modes, codes = best_modes(runs.encoded(columns, template.inputs).weighed(), Y, along, self.weights_, whole)
        self._fit_modes(modes, codes, runs, columns, template)
        self.validation_ = self._validated(runs.y, codes[: len(runs)])
        self.noise_ = self._noise(runs)

    def _keep_unsettled(self, rows: Array, suspects: Runs, columns: Columns) -> None:
        points = columns.one_hot(suspects.X)
        codes = np.column_stack([model.trained_.mean(points) for model in self.estimators_]) * self.gains_
        departures = np.nan_to_num(suspects.y - self.modes_.decoded(codes))
        sound = self.estimators_[self.modes_.offset].trained_.runs
        self.unsettled_ = Unsettled.beside(rows, points, departures, sound.X, sound.y)

    def _noise(self, runs: Runs) -> Array | None:
        """A stochastic simulator's deviation at each position: from replicates, or else all that is not predicted."""
        runs = replace(runs, y=_held(runs.y))
        first, group, counts = runs.replicates()
        freedom = len(runs) - len(first)
        if freedom >= _LEAST_REPLICATES:
            means = np.zeros((len(first), runs.y.shape[1]))
            np.add.at(means, group, runs.y / counts[group, None])
            variance = np.sum((runs.y - means[group]) ** 2, axis=0) / freedom
        elif runs.stochastic and self.validation_.errors is not None:
            variance = self.validation_.errors**2
        else:
            return None
        notable = self.weights_ @ variance > _LEAST_NOISE * self.weights_ @ runs.y.var(axis=0)
        return np.sqrt(variance) if notable else None

    @property
    def weights_(self) -> Array:
        """Of the positions, with a mean of 1."""
        if self.weights is None:
            return spacing_weights(None if self.along is None else self.along_, len(self.along_))
        weights = as_floats(self.weights, "weights")
        require(
            weights.shape == self.along_.shape and weights.min() >= 0 and weights.any(),
            f"weights must hold a number of 0 or more for each of the {len(self.along_)} values of y.",
        )
        return weights / weights.mean()

    def _fit_modes(self, modes: Modes, codes: Array, runs: Runs, columns: Columns, template: Surrogate) -> None:
        # These two are of the curves, and not of their modes.
        whole_curve = {"discount_suspects": False, "bounds": None}
        template = clone(template).set_params(
            **{k: v for k, v in whole_curve.items() if k in template.get_params(False)}
        )
        quick = (
            PlainKriging(template.inputs, template.random_state)
            if type(template) is AutoSurrogate and not template.candidates
            else template
        )
        if runs.cheaper and not template.get_params()["candidates"]:
            quick = clone(template).set_params(candidates=["kriging"])
        ends = np.cumsum([len(runs), *map(len, runs.cheaper)])
        some, size = codes[:8], np.ptp(_held(runs.y)) or 1.0

        def fitted(model: Surrogate, k: int) -> Surrogate:
            own, *others = np.split(codes[:, k].copy(), ends[:-1])
            levels = tuple(replace(level, y=y) for level, y in zip(runs.cheaper, others))
            model = clone(model)
            model = model.for_a_mode() if isinstance(model, AutoSurrogate) else model
            return model.fit_runs(replace(runs, y=own, cheaper=levels), columns)

        def stake(step: Array) -> float:
            """The curves' variance that one number of the code accounts for."""
            return (
                float(np.mean(((modes.decoded(some + step) - modes.decoded(some - step)) / size) ** 2 @ self.weights_))
                * 25
            )

        def missed(k: int) -> float:
            return stakes[k] * float(np.fmin(np.nan_to_num(1 - self.estimators_[k].q2_), 1))

        stakes = np.array([stake(step) for step in 0.1 * np.diag(codes.std(axis=0))])
        self.estimators_, searched = list[Surrogate](), set[int]()
        while True:
            count = len(self.estimators_)
            errors = [missed(k) for k in range(count)]
            hopeless = count >= modes.offset + 3 and all(errors[k] > 0.9 * stakes[k] for k in range(count - 3, count))
            open_ = [
                k for k in range(count) if k not in searched and errors[k] > 0.1 * (sum(errors) + stakes[count:].sum())
            ]
            if count <= modes.offset or (
                not hopeless and stakes[count:].sum() > _NEGLIGIBLE * sum(errors) + 1e-10 * stakes.sum()
            ):
                is_end = modes.own_end and count == 0  # an answer in its own right, so it gets the whole search
                self.estimators_.append(fitted(template if is_end else quick, count))
                searched |= {0} if is_end else set()
            elif open_ and quick is not template and len(searched) < _MOST_SEARCHED:
                worst = sorted(open_, key=errors.__getitem__, reverse=True)[: min(2, _MOST_SEARCHED - len(searched))]
                searched.update(worst)
                for k, model in zip(worst, mapped(partial(fitted, template), worst)):
                    self.estimators_[k] = model
            else:
                break
        self.modes_, self.error_shares_ = modes.truncated(count), np.array(errors) / (sum(errors) or 1)
        self.gains_ = np.array([1.0 if k < modes.offset else _gain(model) for k, model in enumerate(self.estimators_)])

    def _validated(self, Y: Array, codes: Array) -> CurveValidation:
        """Each fold's curves are predicted within the modes that the other folds alone would give."""
        checks = [model.trained_.validation for model in self.estimators_]
        rows, count, offset = checks[0].rows, len(checks), self.modes_.offset
        extremes, shown = _extremes(Y), Y[:_SHOWN].copy()
        if len(rows) < 3:
            flat = np.zeros(Y.shape[1])
            return CurveValidation(np.nan, flat, flat + 1, _LEVELS + np.inf, Y[:0], Y[:0], shown, extremes)
        guessed = np.column_stack([check.predicted for check in checks]) * self.gains_
        stds = np.column_stack([check.std * check.std_factor for check in checks])
        sizes, kept = np.linalg.norm(self.modes_.shapes, axis=1) + 1e-300, codes[rows, :count].copy()
        coordinates = codes[:, offset:count] * sizes
        for fold in np.unique(checks[0].folds):
            held = checks[0].folds == fold
            others = np.delete(coordinates, rows[held], axis=0)
            axes = np.linalg.svd(others - others.mean(axis=0), full_matrices=False)[2][: max(len(others) - 1, 1)]
            for values in (guessed, kept):
                values[held, offset:] = values[held, offset:] * sizes @ axes.T @ axes / sizes
        observed = Y[rows]
        going = np.isfinite(observed)
        in_design = np.isin(rows, checks[0].of_design.rows)
        size_of_design = in_design.sum()
        counts = np.maximum(going[in_design].sum(axis=0), 1)  # of the curves that have not ended, at each position
        masses = going * checks[0].weights[:, None]

        def mean(values: Array) -> Array:
            """Over the input laws, at each position."""
            return np.sum(masses * np.where(going, values, 0), axis=0) / (masses.sum(axis=0) + 1e-300)

        rest = np.sqrt(mean((observed - self.modes_.decoded(kept)) ** 2) * len(Y) / max(len(Y) - count - 1, 1))
        residuals = np.where(going, observed - self.modes_.decoded(guessed), 0)
        squares, offsets = mean(residuals**2), mean(residuals)
        bias = np.sqrt(np.maximum(offsets**2 - (squares - offsets**2) / counts, 0)) * (counts >= _LEAST_GOING)
        scores = np.abs(residuals) / np.hypot(self.modes_.deviation(guessed, stds), rest + 1e-300)
        # Each position's own scores count as much as those of all, when every curve reaches it.
        shares = counts / (counts + size_of_design)
        pooled = np.sum(masses * scores**2) / masses.sum()
        factors = np.sqrt(shares * mean(scores**2) + (1 - shares) * pooled) + 1e-300
        scores = scores[in_design] / factors
        thinned = slice(None, None, len(rest) // 2000 + 1)
        levels = np.minimum(_LEVELS * (1 + 1 / size_of_design) ** 0.5, 1)
        size = np.ptp(observed[going]) or 1.0
        errors = (residuals / size) ** 2 @ self.weights_
        variance = np.sum(masses * np.where(going, (observed - mean(observed)) / size, 0) ** 2, axis=0) @ self.weights_
        picks = np.argsort(errors)[[0, len(rows) // 2, -1]]
        return CurveValidation(
            q2=float(1 - checks[0].weights @ errors / variance) if variance else np.nan,
            rest=rest,
            factors=factors,
            quantiles=np.quantile(scores[:, thinned][going[in_design][:, thinned]], levels),
            observed=observed[picks],
            predicted=self._cut(self.modes_.decoded(guessed[picks]), guessed[picks]),
            shown=shown,
            extremes=extremes,
            bias=bias,
            errors=np.sqrt(squares),
            largest=scores.max(axis=1),
            design=DesignSummary.of(observed[in_design]),
        )

    def _cut(self, Y: Array, codes: Array) -> Array:
        """NaN beyond each curve's end."""
        return np.where(self.along_ > self.modes_.ends(codes)[:, None], np.nan, Y) if self.modes_.own_end else Y

    def _codes(self, X: Any, with_std: bool) -> tuple[Array, Array]:
        check_is_fitted(self)
        X, parts = self.estimators_[0].encoded(X, type(self).__name__), [model.trained_ for model in self.estimators_]
        if not with_std:
            return np.column_stack([part.mean(X) for part in parts]) * self.gains_, np.empty(0)
        means, stds = np.transpose([part.mean_std(X) for part in parts], (1, 2, 0))
        return means * self.gains_, stds * [part.validation.std_factor for part in parts]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The curves, shape (n, m), NaN beyond their own ends; on request with their standard deviations."""
        codes, stds = self._codes(X, return_std)
        mean, columns = (
            self._cut(np.clip(self.modes_.decoded(codes), *self.bounds_), codes),
            0 if self.flat_ else slice(None),
        )
        if not return_std:
            return mean[:, columns]
        return mean[:, columns], self._cut(self._std(codes, stds), codes)[:, columns]

    def _std(self, codes: Array, stds: Array) -> Array:
        return np.hypot(self.modes_.deviation(codes, stds), self.validation_.rest) * self.validation_.factors

    def predict_end(self, X: Any, level: float = 0.95) -> tuple[Array, Array, Array]:
        """Where each curve ends, and bounds that hold that with probability ``level``."""
        check_is_fitted(self)
        first = self.estimators_[0]
        if not self.modes_.own_end:
            last = np.full(len(first.encoded(X)), self.along_[-1])
            return last, last.copy(), last.copy()
        end, low, high = (
            self.modes_.ends(code[:, None]) for code in (first.predict(X), *first.predict_interval(X, level))
        )
        return end, low, high

    def error_parts(self, X: Any) -> Array:
        """Shape (n, parts, m): independent errors of whole curves, whose squares add up to the variance."""
        codes, stds = self._codes(X, True)
        rest = np.tile(self.validation_.rest, (len(codes), 1))
        return np.stack([*self.modes_.changes(codes, stds), rest], axis=1) * self.validation_.factors

    def predict_interval(self, X: Any, level: float = 0.95, *, whole_curve: bool = False) -> tuple[Array, Array]:
        """Bounds that hold with probability ``level`` at each position or, with ``whole_curve``, at all at once.

        They go on for as long as the curve may, and are of a curve that has not ended.
        """
        require_fraction("level", level)
        checked, (codes, stds) = self.validation_, self._codes(X, True)
        factor = float(np.interp(level, _LEVELS, checked.quantiles))
        if whole_curve and np.isfinite(checked.quantiles[0]):
            require(checked.largest is not None, "this surrogate was saved by an earlier release. Fit it again.")
            assert checked.largest is not None
            factor = conformal_quantile(checked.largest, level)
        mean = self.modes_.decoded(codes)
        half = (
            factor * self._std(codes, stds) + 4 * np.spacing(np.abs(mean))
            if np.isfinite(checked.quantiles[0])
            else np.inf
        )
        if self.modes_.own_end:
            mean = np.where(self.along_ > self.predict_end(X, level)[2][:, None], np.nan, mean)
        columns = 0 if self.flat_ else slice(None)
        low, high = mean - half, mean + half
        if self.unsettled_:
            low, high = self.spanning_suspects(self.estimators_[0].encoded(X), low, high)
        low, high = np.clip([low, high], *self.bounds_)
        return low[:, columns], high[:, columns]

    @property
    def q2_(self) -> float:
        return self.validation_.q2

    @property
    def bounds_(self) -> tuple[float, float]:
        """The floor and the cap that were stated for the surrogate."""
        return checked_bounds(getattr(self.surrogate, "bounds", None))

    @property
    def noise_share_(self) -> float:
        """Of the variance, pooled over the positions."""
        errors = self.validation_.errors
        if self.noise_ is None or errors is None:
            return 0.0
        return float(min((1 - self.q2_) * (self.weights_ @ self.noise_**2) / (self.weights_ @ errors**2), 1))

    @property
    def n_modes_(self) -> int:
        return len(self.modes_.shapes)

    @property
    def description_(self) -> str:
        return f"{self.modes_.describe()}, the first fitted by {self.estimators_[self.modes_.offset].description_}"

    @property
    def warnings(self) -> list[Note]:
        """What every result drawn from this surrogate should say about it."""
        first = self.estimators_[self.modes_.offset].trained_
        notes = [note for note in first.warnings if note.code in ("few_runs", "constant_output", "coarse_runs_ignored")]
        reachable = 1 - self.noise_share_
        if self.noise_share_ > NOTABLE_SHARE:
            notes.append(noise_note(self.noise_share_))
        if self.q2_ < POOR_Q2 * max(reachable, 0.1):
            notes.append(catalogue.POOR_CURVE_SURROGATE(q2=self.q2_))
        labels = self.suspect_labels_ or [f"index {row}" for row in self.suspect_runs_]
        unsettled = self.unsettled_.rows if self.unsettled_ else np.empty(0, int)
        return notes + suspect_notes(labels, np.isin(self.suspect_runs_, unsettled))


def _extremes(Y: Array) -> Array:
    return np.column_stack([np.fmin.reduce(Y, axis=1), np.fmax.reduce(Y, axis=1)])


def _held(Y: Array) -> Array:
    """Each curve keeps its last value beyond its end."""
    ended = np.isnan(Y)
    return np.where(ended, Y[np.arange(len(Y)), (~ended).sum(axis=1) - 1][:, None], Y) if ended.any() else Y


def _beyond_ends(missing: Array, has_positions: bool) -> Array:
    """The gaps in y, if they are where curves have ended. One short curve among full ones has more likely failed."""
    gaps = np.flatnonzero(missing.any(axis=1))
    trailing = np.all(np.diff(missing.astype(int), axis=1) >= 0) and not missing[:, :2].any()
    require(
        not len(gaps) or (trailing and has_positions and len(gaps) > 1),
        f"y holds NaN in row(s) {gaps[:8].tolist()}. Leave out the runs that failed or stopped early. Curves that end "
        "on their own are NaN beyond their ends, and need along.",
    )
    return missing


def _as_traces(y: Any, along: Any) -> list[Trace]:
    """None, unless ``y`` is a list of pairs (positions, values)."""
    if not (
        isinstance(y, list | tuple)
        and len(y)
        and isinstance(y[0], list | tuple)
        and len(y[0]) == 2
        and np.ndim(y[0][0])
    ):
        return []
    require(along is not None, "curves on their own steps need along, the positions at which to predict.")
    traces = []
    for k, pair in enumerate(y):
        require(pair is not None, f"curve {k} is missing. Leave out the runs that failed.")
        trace = Trace(as_floats(pair[0], f"curve {k}'s positions"), as_floats(pair[1], f"curve {k}"))
        rising = trace.positions.shape == trace.values.shape and np.all(np.diff(trace.positions) >= 0)
        require(rising, f"curve {k} needs increasing positions, as many as its values.")
        traces.append(trace)
    return traces


def _on(along: Array, trace: Trace) -> Array:
    return np.where(along <= trace.positions[-1] + 1e-6 * np.ptp(along), np.interp(along, *trace), np.nan)


def _gain(model: Surrogate) -> float:
    """Under 1 for a mode that can hardly be predicted."""
    checked = model.trained_.validation
    if not checked.q2 < 0.5 or not checked.predicted.any():
        return 1.0
    return float(np.clip(checked.observed @ checked.predicted / (checked.predicted @ checked.predicted), 0, 1))
