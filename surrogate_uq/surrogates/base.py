"""The estimator contract that every surrogate shares."""

import inspect
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._numeric import Array, columns_by_name, compiled, core_count, one_blas_thread, require_fraction, varies
from ..errors import SurrogateWarning, require
from ..inputs.joint import require_inputs
from .fits import Constant, Fit
from .validation import POOR_Q2, Validation, assign_folds

_CHUNK = 2048
_FAR = 0.25  # of the design's range


class Surrogate(RegressorMixin, BaseEstimator):
    """A family supplies ``_build``; validation, intervals, several outputs and warnings come from here.

    Attributes
    ----------
    q2_ : float
        1 − mean squared error / variance, on folds that repeat every choice made by ``fit``. Computed on first use.
    description_ : str
        The fitted model in words.
    estimators_ : list
        With several outputs, the surrogate fitted to each.
    """

    random_state: Any = None
    _tempering = 1.0

    def _build(self, X: Array, y: Array, rng: np.random.Generator) -> Fit:
        """Fit one output that varies. It is called again for each fold, so it must make all its choices here."""
        raise NotImplementedError

    def _check(self, X: Array, y: Array) -> None:
        """Refuse bad parameters, or data that the family cannot take."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to ``X``, shape (n, d), and ``y``, shape (n,) or (n, outputs)."""
        inputs = getattr(self, "inputs", None)
        if inputs is not None:
            require_inputs(inputs)
            X = columns_by_name(X, inputs.names)
        several = self.__sklearn_tags__().target_tags.multi_output
        X, y = validate_data(self, X, y, dtype=np.float64, order="C", copy=True, multi_output=several, y_numeric=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, copy=True, input_name="y")
        if inputs is not None:
            inputs._points(X, "X")
        self._X, self._y, self._seed = X, y, seed_from(self.random_state)
        self._lazy: dict[Any, Any] = {}
        self.__dict__.pop("estimators_", None)
        if y.ndim == 2:
            self.estimators_ = [clone(self).fit(X, column) for column in y.T]
        else:
            self._check(X, y)
            with one_blas_thread():
                self._fit = self._fitted(X, y)
        return self

    def _fitted(self, X: Array, y: Array) -> Fit:
        if not varies(y):
            return Constant(float(y[0]))
        require(varies(X).any(), "the output varies but no input does, so there is nothing to fit. Check the columns.")
        return self._build(X, y, np.random.default_rng(self._seed))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The prediction, shape (n,), and with ``return_std`` its standard deviation."""
        mean, std = self._predict(self._points(X), return_std)
        return (mean, std) if return_std else mean

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Array, Array]:
        """Bounds that hold a new run's output with probability ``level``, calibrated on out-of-fold residuals."""
        require_fraction("level", level)
        X = self._points(X)
        bounds = []
        for model in getattr(self, "estimators_", [self]):
            mean, std = model._mean_std(X)
            factor = model._validation.interval_factor(level)
            half = factor * std + 4 * np.spacing(np.abs(mean)) if np.isfinite(factor) else np.inf
            bounds.append((mean - half, mean + half))
        low, high = zip(*bounds)
        return (np.column_stack(low), np.column_stack(high)) if self._y.ndim == 2 else bounds[0]

    @property
    def q2_(self) -> Any:
        return np.array([m.q2_ for m in self.estimators_]) if self._y.ndim == 2 else self._validation.q2

    @property
    def description_(self) -> str:
        return "; ".join(m.description_ for m in self.estimators_) if self._y.ndim == 2 else self._fit.describe()

    def _points(self, X: Any) -> Array:
        check_is_fitted(self)
        names = self._names
        X = check_array(X if names is None else columns_by_name(X, names), dtype=np.float64, order="C", input_name="X")
        require(
            X.shape[1] == self.n_features_in_,
            f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
            "features as input.",
        )
        far = self._far_outside(X)
        if far.any():
            message = f"{far.sum()} of {len(X)} points lie far outside the design, where predictions cannot be trusted."
            warnings.warn(f"{message} The first is row {far.argmax()}.", SurrogateWarning, stacklevel=3)
        return X

    @property
    def _names(self) -> list[str] | None:
        inputs = getattr(self, "inputs", None)
        return inputs.names if inputs else list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _far_outside(self, X: Array) -> Array:
        low, high = self._X.min(axis=0), self._X.max(axis=0)
        margin = _FAR * (high - low) + 1e-12 * np.abs(high)
        return _outside(X.ravel(), low - margin, high + margin)

    def _predict(self, X: Array, with_std: bool) -> tuple[Array, Any]:
        if self._y.ndim == 2:
            means, stds = zip(*(model._predict(X, with_std) for model in self.estimators_))
            return np.column_stack(means), np.column_stack(stds) if with_std else None
        return self._mean_std(X) if with_std else (self._mean(X), None)

    def _mean(self, X: Array) -> Array:
        return in_chunks(self._fit.mean, X, 8 * _CHUNK)

    def _mean_std(self, X: Array) -> tuple[Array, Array]:
        mean, std = in_chunks(lambda part: np.stack(self._fit.mean_std(part)), X, _CHUNK)
        return mean, std

    @property
    def _validation(self) -> Validation:
        if "validation" not in self._lazy:
            self._lazy["validation"] = self._cross_validate(assign_folds(self._X, self._seed))
        return self._lazy["validation"]

    def _cross_validate(self, folds: Array) -> Validation:
        X, y = self._X, self._y
        rows = np.flatnonzero(folds >= 0) if len(X) >= 3 else np.arange(0)
        predicted, std = np.zeros((2, len(X)))
        with one_blas_thread():
            for fold in np.unique(folds[rows]):
                held = folds == fold
                informative = varies(X[~held]).any()
                fit = self._fitted(X[~held], y[~held]) if informative else Constant(float(y[~held].mean()))
                predicted[held], std[held] = fit.mean_std(X[held])
        return Validation(rows, folds[rows], y[rows], predicted[rows], std[rows], self._tempering)

    def _leading(self) -> "Surrogate":
        """The one family that stands for this surrogate."""
        return self

    def _doubts(self) -> list[str]:
        """What every result drawn from this surrogate should say about it."""
        n, d = self._X.shape
        few = f"Too few runs ({n}) to validate a surrogate, so do not rely on these figures. Make about {10 * d}."
        if n < 3:
            return [few]
        if not varies(self._y):
            return [f"All {n} runs gave the same output. Check that the inputs reach the simulator."]
        if not self.q2_ >= POOR_Q2:
            from .learning import learning_curve

            advice = learning_curve(self).advice if n >= 10 and np.isfinite(self.q2_) else f"Make about {10 * d} runs."
            return [
                f"The surrogate is poor (Q² = {self.q2_:.2f} on unseen runs), so do not rely on these figures. {advice}"
            ]
        return [few] if n < min(2 * d + 4, 40) else []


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


@compiled()
def _outside(values: Array, low: Array, high: Array) -> Array:
    """NumPy's comparisons along a short last axis would take longer than a chaos prediction."""
    d = len(low)
    flags = np.zeros(len(values) // d, np.bool_)
    for i in range(len(flags)):
        for k in range(d):
            flags[i] |= (values[i * d + k] < low[k]) | (values[i * d + k] > high[k])
    return flags


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


def in_chunks(function: Callable[[Array], Array], X: Array, size: int) -> Array:
    """``function`` on slices of rows, joined along the last axis. The compiled loops release the GIL."""
    with one_blas_thread():
        first = function(X[:size])  # alone, so that cached factors are computed once
        if len(X) <= size:
            return first
        with ThreadPoolExecutor(min(core_count(), 8)) as pool:
            rest = list(pool.map(function, (X[start : start + size] for start in range(size, len(X), size))))
    return np.concatenate([first, *rest], axis=-1)
