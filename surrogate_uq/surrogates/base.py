"""The estimator contract that every surrogate shares."""

import inspect
import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ..core.errors import InputError, SurrogateWarning, require, require_choice
from ..core.notes import Note
from ..core.numeric import Array, as_floats, column_names, require_fraction, varies
from ..core.threads import one_blas_thread
from ..inputs.columns import Columns
from ..inputs.joint import Inputs, require_inputs
from .common.fits import Constant, Fit, Member
from .common.learning import TARGET_Q2, LearningCurve
from .common.regions import Unsettled, gaps_left
from .common.runs import Runs
from .common.screened import Screened
from .common.trained import Trained
from .kriging.noise import known_noise
from .kriging.suspects import failed_points, unsettled_rows

_MOST_JOINT_POINTS = 10_000


class Surrogate(Screened, RegressorMixin, BaseEstimator):
    """The base of all surrogates. A family supplies ``build``; validation, intervals and warnings come from here.

    Attributes
    ----------
    q2_ : float
        1 − mean squared error / variance, on folds that repeat the choices made by ``fit``. Computed on first use.
    q2_interval_ : (float, float)
        Its 95 % interval, which is wide when a few runs carry most of the error.
    suspect_runs_ : array of int
        The rows that were left out because the others contradict them. Unless further runs have shown them to be
        glitches, the analyses' intervals also span the case that they are true.
    description_ : str
        The fitted model in words.
    estimators_ : list
        With several outputs, the surrogate fitted to each.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.Linear().fit(X, 2 * X[:, 0])
    >>> isinstance(model, uq.Surrogate), round(float(model.q2_), 3)
    (True, 1.0)
    """

    inputs: Inputs | None = None
    random_state: Any = None
    alone = True  # False beside all the other families, where it need not cover what they do better
    tempering: ClassVar[float] = 1.0  # see Validation
    extras: ClassVar[tuple[str, ...]] = ()  # the optional arguments of ``fit`` that the family can use

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        """Fit ``runs.y``, which varies, to ``runs.X``. It is called again for each fold, so all choices go here."""
        return self._build(runs.X, runs.y, rng)

    def _build(self, X: Array, y: Array, rng: np.random.Generator) -> Fit:
        """The form of ``build`` that subclasses written for release 1.0.0 supply."""
        raise NotImplementedError

    def members(self, runs: Runs, rng: np.random.Generator) -> list[Member]:
        """What the family offers to ``AutoSurrogate``."""
        return [Member(self.fitted(runs), self.fitted)]

    def suspects(self, runs: Runs) -> Array:
        """The rows to leave out as wild."""
        return np.empty(0, int)

    def screened(self, runs: Runs) -> tuple[Runs, list[Note]]:
        """The runs without any gradients that cannot be used, and why."""
        return runs, []

    def check(self, runs: Runs) -> None:
        self._check(runs.X, runs.y)

    def _check(self, X: Array, y: Array) -> None:
        """Refuse bad parameters, or data that the family cannot take."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "trained_" in vars(self) or "estimators_" in vars(self)

    def fit(self, X: Any, y: Any, *, noise: Any = None, gradients: Any = None, trusted: Any = ()) -> Self:
        """Fit to ``X``, shape (n, d), and ``y``, shape (n,) or (n, outputs).

        ``noise`` is the standard deviation of each y, where it is known: one number, or one for each.
        ``gradients`` holds ∂y/∂X, shape (n, d) or (n, d, outputs), with NaN where it is unknown.
        ``trusted`` lists the rows that are known to be true, and so are never suspects.
        """
        return self.fit_checked(X, y, noise, gradients, (), trusted)

    def fit_checked(self, X: Any, y: Any, noise: Any, gradients: Any, cheaper: Any, trusted: Any = ()) -> Self:
        self.forget_screening()
        for name in ("trained_", "estimators_"):
            self.__dict__.pop(name, None)
        if self.inputs is not None:
            require_inputs(self.inputs)
        columns = self.inputs.columns if self.inputs else Columns.of(X)
        several = self.__sklearn_tags__().target_tags.multi_output
        if gradients is not None and (given := column_names(X)) and column_names(gradients) is None:
            gradients = _in_order(gradients, given, columns.names)
        X = columns.indexed(X, "X") if self.inputs or columns.levels else X
        X, y = validate_data(self, X, y, dtype=np.float64, order="C", copy=True, multi_output=several, y_numeric=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, copy=True, input_name="y")
        if self.inputs is not None:
            self.inputs.points(X, "X")
        noise = self._noise(noise, y)
        gradients, levels = self._gradients(gradients, columns, X, y), checked_levels(cheaper, columns, X, y)
        trusted = checked_trust(trusted, len(y))
        if y.ndim == 1:
            runs = Runs(X, y, noise, gradients=gradients, cheaper=levels, trusted=trusted)
            return self.fit_runs(runs, columns)._announced()
        each = (
            Runs(
                X,
                y[:, k].copy(),
                None if noise is None else noise[:, k],
                gradients=None if gradients is None else gradients[..., k],
                cheaper=tuple(replace(level, y=level.y[:, k].copy()) for level in levels),
                trusted=trusted,
            )
            for k in range(y.shape[1])
        )
        self.estimators_ = [clone(self).fit_runs(runs, columns) for runs in each]
        self.columns_ = columns
        return self._announced()

    def _announced(self) -> Self:
        """What was given but set aside is said at once, since a user may only go on to predict."""
        for note in dict.fromkeys(note for part in self.parts for note in part.notes):
            warnings.warn(note, SurrogateWarning, stacklevel=4)
        return self

    def _noise(self, noise: Any, y: Array) -> Array | None:
        if noise is None:
            return None
        require("noise" in self.extras, f"{type(self).__name__} cannot use noise=. Use Kriging or AutoSurrogate.")
        noise = as_floats(noise, "noise")
        require(
            noise.shape in ((), y.shape[:1], y.shape),
            f"noise must be one number or have y's shape {y.shape}; got {noise.shape}.",
        )
        require(np.all(noise >= 0), "noise is a standard deviation, and cannot be negative.")
        return np.broadcast_to(noise.T, y.T.shape).T.copy() if noise.any() else None

    def _gradients(self, gradients: Any, columns: Columns, X: Array, y: Array) -> Array | None:
        if gradients is None:
            return None
        require(
            "gradients" in self.extras, f"{type(self).__name__} cannot use gradients=. Use Kriging or AutoSurrogate."
        )
        if (given := column_names(gradients)) and columns.names:
            for name in given:
                require_choice("input", name, columns.names)
            gradients = gradients.reindex(columns=columns.names)
        try:
            gradients = np.array(gradients, float)
        except (TypeError, ValueError):
            raise InputError("gradients must hold numbers, with NaN where one is unknown.") from None
        shape = X.shape + y.shape[1:]
        require(gradients.shape == shape, f"gradients must have shape {shape}; got {gradients.shape}.")
        require(not np.isinf(gradients).any(), "gradients holds an infinite value. Write NaN for one that is unknown.")
        return gradients

    def fit_runs(self, runs: Runs, columns: Columns | None = None) -> Self:
        """``fit``, for one output whose runs are already checked. Their categories are still indices."""
        self.n_features_in_, self.seed_ = runs.X.shape[1], seed_from(self.random_state)
        self.columns_ = columns = self.inputs.columns if self.inputs else columns or Columns()
        if columns.names and self.inputs is None:
            self.feature_names_in_ = np.array(columns.names, dtype=object)
        runs = runs.encoded(columns, self.inputs)
        self.check(runs)
        self.forget_screening()
        with one_blas_thread():
            suspects = self.suspects(runs) if varies(runs.X).any() else np.empty(0, int)
            self.trained_ = self._trained_on(runs.without(suspects))
            if len(suspects):
                self.trained_.suspects = suspects
                self.trained_.discounted = runs[suspects]
                self._keep_unsettled(runs, suspects)
            sound = self.trained_.runs
            self.gaps_ = gaps_left(failed_points(runs, suspects), sound.X, sound.y, sound.censored)
        return self

    def _trained_on(self, runs: Runs) -> Trained:
        runs, notes = self.screened(runs.weighed())
        trained = self.trained_with(runs, self.fitted(runs))
        trained.notes = notes
        trained.noise = trained.noise or known_noise(runs)
        runs.memo.clear()
        return trained

    def _keep_unsettled(self, runs: Runs, suspects: Array) -> None:
        rows = unsettled_rows(runs, suspects)
        rows = rows[self.is_possible(runs.y[rows])]
        if len(rows):
            points = runs.X[rows]
            departures = runs.y[rows] - self.trained_.mean(points)
            self.unsettled_ = Unsettled.beside(rows, points, departures, self.trained_.runs.X, self.trained_.runs.y)
            self.trained_.unsettled = rows
            self.runs_if_true_ = runs.without(np.setdiff1d(suspects, rows))

    def is_possible(self, y: Array) -> Array:
        """Whether the user's own word on the output allows each value."""
        return np.ones(len(y), bool)

    def if_suspects_are_true(self) -> Self | None:
        """It is fitted on first use, since predictions do not need it."""
        if self.if_true_ is None and self.runs_if_true_ is not None:
            other = copy(self)
            other.forget_screening()
            with one_blas_thread():
                other.trained_ = other._trained_on(self.runs_if_true_)
            self.if_true_ = other
        return super().if_suspects_are_true()

    def fitted(self, runs: Runs) -> Fit:
        if not varies(runs.y):
            return Constant(float(runs.y[0]))
        require(
            varies(runs.X).any(), "the output varies but no input does, so there is nothing to fit. Check the columns."
        )
        return self.build(runs, np.random.default_rng(self.seed_))

    def trained_with(self, runs: Runs, fit: Fit) -> Trained:
        return Trained(runs, fit, self.fitted, self.seed_, self.tempering)

    @property
    def several(self) -> bool:
        """Whether ``y`` had columns, even one."""
        check_is_fitted(self)
        return "estimators_" in vars(self)

    @property
    def parts(self) -> list[Trained]:
        """What was learnt of each output."""
        return [model.trained_ for model in self.estimators_] if self.several else [self.trained_]

    def _joined(self, values: list[Any]) -> Any:
        return np.stack(values, axis=-1) if self.several else values[0]

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The prediction, shape (n,); on request with its standard deviation, or its covariance of shape (n, n)."""
        require(not (return_std and return_cov), "ask for return_std or return_cov, not both.")
        X = self.encoded(X)
        if not (return_std or return_cov):
            return self._joined([part.mean(X) for part in self.parts])
        require(
            return_std or len(X) <= _MOST_JOINT_POINTS,
            f"a covariance is limited to {_MOST_JOINT_POINTS} points; got {len(X)}.",
        )
        means, errors = [], []
        for part in self.parts:
            mean, std = part.mean_std(X)
            std = std * part.std_factor
            means.append(mean)
            errors.append(std if return_std else part.correlation(X) * np.outer(std, std))
        return self._joined(means), self._joined(errors)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Bounds that hold a new run's output with probability ``level``, calibrated on out-of-fold residuals."""
        require_fraction("level", level)
        X = self.encoded(X)
        models = self.estimators_ if self.several else [self]
        low, high = zip(*(model.spanning_suspects(X, *model.trained_.interval(X, level)) for model in models))
        return self._joined(list(low)), self._joined(list(high))

    @property
    def q2_(self) -> Any:
        return self._joined([part.validation.q2 for part in self.parts])

    @property
    def q2_interval_(self) -> Any:
        return self._joined([part.validation.q2_interval for part in self.parts])

    @property
    def suspect_runs_(self) -> Array:
        return np.unique(np.concatenate([part.suspects for part in self.parts]))

    @property
    def description_(self) -> str:
        return "; ".join(part.fit.describe() for part in self.parts)

    @property
    def names(self) -> list[str] | None:
        """The inputs' names, if they are known."""
        return list(self.columns_.names) or None

    def encoded(self, X: Any, owner: str = "") -> Array:
        """Checked, and encoded as the fits take them."""
        first, X = self.parts[0], self.columns_.indexed(X, "X")
        X = check_array(X, dtype=np.float64, order="C", input_name="X")
        require(
            X.shape[1] == self.n_features_in_,
            f"X has {X.shape[1]} features, but {owner or type(self).__name__} is expecting {self.n_features_in_} "
            "features as input.",
        )
        X = self.columns_.one_hot(self.columns_.array(X, "X")) if self.columns_.levels else X
        far = first.far_outside(X)
        if far.any():
            message = f"{far.sum()} of {len(X)} points lie far outside the design, where predictions cannot be trusted."
            warnings.warn(f"{message} The first is row {far.argmax()}.", SurrogateWarning, stacklevel=3)
        return X


class TransformParameter:
    """Lets an estimator have a parameter called ``transform``.

    scikit-learn takes anything with that attribute for a transformer, so it is readable only through ``get_params``.
    """

    @property
    def transform(self) -> str | None:
        raise AttributeError("this is a regressor; its transform parameter is in get_params()")

    @transform.setter
    def transform(self, value: str | None) -> None:
        self.__dict__["transform"] = value

    @property
    def _transform(self) -> str | None:
        return vars(self)["transform"]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: vars(self)[name] for name in sorted(inspect.signature(type(self)).parameters)}


def checked_trust(rows: Any, count: int) -> Array | None:
    """Marks the listed rows among ``count``; None if none is listed."""
    rows = np.asarray(rows)
    if not rows.size:
        return None
    valid = rows.ndim == 1 and rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < count
    require(valid, f"trusted must list rows of X, from 0 to {count - 1}; got {rows.tolist()!r:.60}.")
    return np.isin(np.arange(count), rows)


def _in_order(gradients: Any, given: list[str], names: Sequence[str]) -> Any:
    """An array of gradients follows the columns of the frame that it comes with."""
    try:
        array = np.array(gradients, float)
    except (TypeError, ValueError):
        return gradients  # to be refused with the other faults
    if array.ndim < 2 or array.shape[1] != len(given):
        return gradients
    return np.stack([array[:, given.index(name)] if name in given else array[:, 0] * np.nan for name in names], axis=1)


def checked_levels(cheaper: Any, columns: Columns, X: Array, y: Array) -> tuple[Runs, ...]:
    levels = []
    for k, pair in enumerate(cheaper):
        require(
            isinstance(pair, tuple | list) and len(pair) == 2,
            "cheaper must be a list of pairs (X, y), the cheapest last.",
        )
        points, values = (
            as_floats(columns.indexed(pair[0], "cheaper"), f"cheaper[{k}]'s X"),
            as_floats(pair[1], f"cheaper[{k}]'s y"),
        )
        fitting = points.shape[1:] == X.shape[1:] and values.shape == points.shape[:1] + y.shape[1:]
        require(
            fitting and len(points) > 2,
            f"cheaper[{k}] needs 3 or more runs with the columns of X and y; got shapes {points.shape} and "
            f"{values.shape}.",
        )
        levels.append(Runs(points, values))
    return tuple(levels)


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


def learning_curve(model: Surrogate, *, target_q2: float = TARGET_Q2) -> LearningCurve:
    """Refit a fitted surrogate on parts of its runs, and extrapolate its error as a power of their number.

    Parameters
    ----------
    model : a fitted surrogate
    target_q2 : float

    Returns
    -------
    LearningCurve
        With the errors by number of runs, and ``advice``.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> curve = uq.learning_curve(uq.Linear().fit(X, X[:, 0] ** 2))
    >>> isinstance(curve.advice, str)
    True
    """
    fitted = isinstance(model, Surrogate) and model.__sklearn_is_fitted__()
    require(fitted and len(model.parts) == 1, "give a surrogate fitted to one output.")
    require_fraction("target_q2", target_q2)
    (trained,) = model.parts
    require(len(trained.runs) >= 10, f"a learning curve needs at least 10 runs; got {len(trained.runs)}.")
    require(np.isfinite(trained.validation.q2), "the output is constant, so there is no error to follow.")
    return trained.learning_curve(target_q2)
