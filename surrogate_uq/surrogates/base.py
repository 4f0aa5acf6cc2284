"""The estimator contract that every surrogate shares.

A *run* is one call of the simulator. A *suspect* is a run that the others contradict, which is left out of the fit. It
is *unsettled* while it may yet be true. A *gap* is a region where runs crashed, or gave only a bound on the output.
"""

import inspect
import warnings
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ..core.errors import SurrogateWarning, require
from ..core.notes import Note
from ..core.numeric import Array, require_fraction, varies
from ..core.threads import one_blas_thread
from ..inputs.columns import Columns
from ..inputs.joint import Inputs, require_inputs
from .common.arguments import checked_gradients, checked_levels, checked_noise, checked_trust, gradients_in_order
from .common.fits import Constant, Fit, Member
from .common.learning import LEAST_RUNS_FOR_CURVE, TARGET_Q2, LearningCurve
from .common.regions import Unsettled, gaps_left
from .common.runs import Runs
from .common.screened import Screened
from .common.trained import Trained
from .kriging.noise import known_noise
from .kriging.suspects import failed_points, unsettled_rows

_MOST_JOINT_POINTS = 10_000  # their covariance takes 800 MB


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
    alone = True  # False among all of AutoSurrogate's default candidates, where it may skip what others do better
    tempering: ClassVar[float] = 1.0  # see Validation.interval_factor
    extras: ClassVar[tuple[str, ...]] = ()  # the optional arguments of ``fit`` that the family can use

    # What a family supplies. Only ``build`` is required.

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        """Fit ``runs.y``, which varies, to ``runs.X``. It is called again for each fold, so all choices go here."""
        return self._build(runs.X, runs.y, rng)

    def _build(self, X: Array, y: Array, rng: np.random.Generator) -> Fit:
        """Fit ``y`` to ``X``. Subclasses written for release 1.0.0 supply this in place of ``build``."""
        raise NotImplementedError

    def members(self, runs: Runs, rng: np.random.Generator) -> list[Member]:
        """Return the fits that this family offers to ``AutoSurrogate`` as candidates for its blend."""
        return [Member(self.fitted(runs), self.fitted)]

    def suspects(self, runs: Runs) -> Array:
        """Return the rows to leave out because the other runs contradict them. By default there are none."""
        return np.empty(0, int)

    def screened(self, runs: Runs) -> tuple[Runs, list[Note]]:
        """Return the runs without any gradients that cannot be used, and warnings that say why."""
        return runs, []

    def is_possible(self, y: Array) -> Array:
        """Return whether each value lies within the bounds that the user stated for the output, if any."""
        return np.ones(len(y), bool)

    def check(self, runs: Runs) -> None:
        """Raise ``InputError`` for bad parameters, or for runs that the family cannot take."""
        self._check(runs.X, runs.y)

    def _check(self, X: Array, y: Array) -> None:
        """Do the work of ``check``, for a family that needs only ``X`` and ``y`` to do it."""

    # Fitting.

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
        """Check the arguments of ``fit``, then fit each output. ``cheaper`` is as in ``MultiFidelity.fit``."""
        self.forget_screening()
        for name in ("trained_", "estimators_"):
            self.__dict__.pop(name, None)
        if self.inputs is None:
            columns = Columns.of(X)
        else:
            require_inputs(self.inputs)
            columns = self.inputs.columns

        if gradients is not None:
            gradients = gradients_in_order(gradients, X, columns.names)
        X, y = self._checked_arrays(X, y, columns)
        if noise is not None:
            self._require_extra("noise")
            noise = checked_noise(noise, y)
        if gradients is not None:
            self._require_extra("gradients")
            gradients = checked_gradients(gradients, columns, X, y)
        levels = checked_levels(cheaper, columns, X, y)
        runs = Runs(X, y, noise, gradients=gradients, cheaper=levels, trusted=checked_trust(trusted, len(y)))

        if y.ndim == 1:
            self.fit_runs(runs, columns)
        else:
            self.estimators_ = [clone(self).fit_runs(_one_output(runs, k), columns) for k in range(y.shape[1])]
            self.columns_ = columns
        self._warn_of_unused_data()
        return self

    def _checked_arrays(self, X: Any, y: Any, columns: Columns) -> tuple[Array, Array]:
        """Return copies of ``X`` and ``y`` as finite float arrays, with each category's labels turned into indices."""
        if self.inputs or columns.levels:
            X = columns.indexed(X, "X")
        several = self.__sklearn_tags__().target_tags.multi_output
        X, y = validate_data(self, X, y, dtype=np.float64, order="C", copy=True, multi_output=several, y_numeric=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, copy=True, input_name="y")
        if self.inputs is not None:
            self.inputs.points(X, "X")  # raises if the columns do not match the inputs
        return X, y

    def _require_extra(self, name: str) -> None:
        require(name in self.extras, f"{type(self).__name__} cannot use {name}=. Use Kriging or AutoSurrogate.")

    def _warn_of_unused_data(self) -> None:
        """Warn at once of data that were given but set aside, since a user may only go on to predict."""
        notes = [note for part in self.parts for note in part.notes]
        for note in dict.fromkeys(notes):
            warnings.warn(note, SurrogateWarning, stacklevel=4)

    def fit_runs(self, runs: Runs, columns: Columns | None = None) -> Self:
        """Fit one output whose runs are already checked. Their categories are still indices."""
        self.n_features_in_ = runs.X.shape[1]
        self.seed_ = seed_from(self.random_state)
        if self.inputs:
            columns = self.inputs.columns
        elif columns is None:
            columns = Columns()
        self.columns_ = columns
        if columns.names and self.inputs is None:
            self.feature_names_in_ = np.array(columns.names, dtype=object)
        runs = runs.encoded(columns, self.inputs)
        self.check(runs)
        self.forget_screening()
        with one_blas_thread():
            suspects = np.empty(0, int)
            if varies(runs.X).any():
                suspects = self.suspects(runs)
            self.trained_ = self._trained_on(runs.without(suspects))
            if len(suspects):
                self.trained_.suspects = suspects
                self.trained_.discounted = runs[suspects]
                self._keep_unsettled(runs, suspects)
            sound = self.trained_.runs
            self.gaps_ = gaps_left(failed_points(runs, suspects), sound.X, sound.y, sound.censored)
        return self

    def _trained_on(self, runs: Runs) -> Trained:
        """Fit all of these encoded runs, and return the fit with its runs, warnings and noise."""
        runs, notes = self.screened(runs.weighed())
        trained = self.trained_with(runs, self.fitted(runs))
        trained.notes = notes
        trained.noise = trained.noise or known_noise(runs)
        runs.memo.clear()
        return trained

    def _keep_unsettled(self, runs: Runs, suspects: Array) -> None:
        """Record the suspects that may yet be true, and the runs to fit in case they are."""
        rows = unsettled_rows(runs, suspects)
        rows = rows[self.is_possible(runs.y[rows])]
        if not len(rows):
            return
        points = runs.X[rows]
        departures = runs.y[rows] - self.trained_.mean(points)
        sound = self.trained_.runs
        self.unsettled_ = Unsettled.beside(rows, points, departures, sound.X, sound.y)
        self.trained_.unsettled = rows
        self.runs_if_true_ = runs.without(np.setdiff1d(suspects, rows))

    def if_suspects_are_true(self) -> Self | None:
        """Return the surrogate that takes the unsettled suspects as true, or None if there are none.

        It is fitted on first use, since predictions do not need it.
        """
        if self.if_true_ is None and self.runs_if_true_ is not None:
            other = copy(self)
            other.forget_screening()
            with one_blas_thread():
                other.trained_ = other._trained_on(self.runs_if_true_)
            self.if_true_ = other
        return super().if_suspects_are_true()

    def fitted(self, runs: Runs) -> Fit:
        """Return what ``build`` makes of these runs with this surrogate's seed, or a constant if they all agree."""
        if not varies(runs.y):
            return Constant(float(runs.y[0]))
        require(
            varies(runs.X).any(), "the output varies but no input does, so there is nothing to fit. Check the columns."
        )
        return self.build(runs, np.random.default_rng(self.seed_))

    def trained_with(self, runs: Runs, fit: Fit) -> Trained:
        """Join a fit to its runs and to the way of fitting them again, which its validation needs."""
        return Trained(runs, fit, self.fitted, self.seed_, self.tempering)

    # Predicting.

    @property
    def several(self) -> bool:
        """Whether ``y`` had columns, even one."""
        check_is_fitted(self)
        return "estimators_" in vars(self)

    @property
    def parts(self) -> list[Trained]:
        """The runs, the fit and the validation of each output."""
        if self.several:
            return [model.trained_ for model in self.estimators_]
        return [self.trained_]

    def _joined(self, values: list[Any]) -> Any:
        """Stack the outputs' values along a last axis, or return the only one if ``y`` had no columns."""
        if self.several:
            return np.stack(values, axis=-1)
        return values[0]

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the prediction, shape (n,), and on request its standard deviation or its covariance, shape (n, n)."""
        require(not (return_std and return_cov), "ask for return_std or return_cov, not both.")
        X = self.encoded(X)
        if not (return_std or return_cov):
            return self._joined([part.mean(X) for part in self.parts])
        require(
            return_std or len(X) <= _MOST_JOINT_POINTS,
            f"a covariance is limited to {_MOST_JOINT_POINTS} points; got {len(X)}.",
        )
        means = []
        errors = []
        for part in self.parts:
            mean, std = part.mean_std(X)
            std = std * part.std_factor
            means.append(mean)
            if return_std:
                errors.append(std)
            else:
                errors.append(part.correlation(X) * np.outer(std, std))
        return self._joined(means), self._joined(errors)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Return bounds that hold a new run's output with probability ``level``, calibrated on held-out runs."""
        require_fraction("level", level)
        X = self.encoded(X)
        models = self.estimators_ if self.several else [self]
        lows = []
        highs = []
        for model in models:
            low, high = model.trained_.interval(X, level)
            low, high = model.spanning_suspects(X, low, high)
            lows.append(low)
            highs.append(high)
        return self._joined(lows), self._joined(highs)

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
        """Check the points ``X``, and return them as the fits take them, with a column for each level of a category.

        It warns of points that lie far outside the runs. ``owner`` is the class that an error names, if not this one.
        """
        first = self.parts[0]  # raises if the surrogate is not fitted
        X = self.columns_.indexed(X, "X")
        X = check_array(X, dtype=np.float64, order="C", input_name="X")
        require(
            X.shape[1] == self.n_features_in_,
            f"X has {X.shape[1]} features, but {owner or type(self).__name__} is expecting {self.n_features_in_} "
            "features as input.",
        )
        if self.columns_.levels:
            X = self.columns_.one_hot(self.columns_.array(X, "X"))
        far = first.far_outside(X)
        if far.any():
            message = f"{far.sum()} of {len(X)} points lie far outside the design, where predictions cannot be trusted."
            warnings.warn(f"{message} The first is row {far.argmax()}.", SurrogateWarning, stacklevel=3)
        return X


class TransformParameter:
    """A mixin that lets an estimator have a parameter called ``transform``.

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
        """Return the constructor's arguments by name, read from the instance so that the property is not asked."""
        names = sorted(inspect.signature(type(self)).parameters)
        return {name: vars(self)[name] for name in names}


def _one_output(runs: Runs, k: int) -> Runs:
    """Return the runs of output ``k`` alone, from runs whose ``y`` has shape (n, outputs)."""
    noise = None
    if runs.noise is not None:
        noise = runs.noise[:, k]
    gradients = None
    if runs.gradients is not None:
        gradients = runs.gradients[..., k]
    cheaper = tuple(replace(level, y=level.y[:, k].copy()) for level in runs.cheaper)
    return replace(runs, y=runs.y[:, k].copy(), noise=noise, gradients=gradients, cheaper=cheaper)


def seed_from(random_state: Any) -> int:
    """Draw one integer seed from a ``random_state``, so that every fold and every refit can start from the same one."""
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
    require(
        len(trained.runs) >= LEAST_RUNS_FOR_CURVE,
        f"a learning curve needs at least {LEAST_RUNS_FOR_CURVE} runs; got {len(trained.runs)}.",
    )
    require(np.isfinite(trained.validation.q2), "the output is constant, so there is no error to follow.")
    return trained.learning_curve(target_q2)
