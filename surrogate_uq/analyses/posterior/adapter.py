"""One way to call whatever an analysis is given: a surrogate, another regressor, a simulator or a function.

A point takes three forms here. Analyses give the *random inputs*, in the order of their laws. The model takes its *own
columns*, which include the constants and may be in another order. A surrogate's fit takes *features*: the own columns
after any earlier steps of a pipeline, with one indicator column for each level of a category.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from sklearn.pipeline import Pipeline

from ...core.errors import InputError, SurrogateWarning, located, require
from ...core.numeric import Array, as_real
from ...core.threads import callers_blas_threads
from ...inputs.columns import Columns, in_words, level_index
from ...inputs.joint import Inputs, require_decided, require_inputs
from ...surrogates.base import Surrogate
from ...surrogates.common.regions import Gap, Unsettled
from ...surrogates.common.trained import Trained
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.auto import AutoSurrogate, checked_bounds

T = TypeVar("T")


@runtime_checkable
class Predictor(Protocol):
    """A fitted regressor. If it also takes ``return_std=True``, its error enters the intervals."""

    def predict(self, X: Any, **options: Any) -> Any: ...


@runtime_checkable
class Runner(Protocol):
    """A function of named inputs that says whether its calls are paid for."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def costly(self) -> bool: ...

    def __call__(self, X: Array) -> Array: ...


@runtime_checkable
class FittedByName(Protocol):
    """A scikit-learn regressor that was fitted to a DataFrame."""

    feature_names_in_: Array


ModelLike = Predictor | Callable[[Array], Any]


def input_names(model: object) -> list[str] | None:
    """Return the names of the columns that a model takes, or None if it does not say."""
    if isinstance(model, Surrogate):
        return model.names
    if isinstance(model, Runner):
        return model.inputs.names
    if isinstance(model, FittedByName):
        return list(model.feature_names_in_)
    return None


class Adapter:
    """Calls a model at points of the random inputs, checks what it returns, and counts the calls.

    With ``deciding``, the inputs may include design variables that are still to be chosen.

    Attributes
    ----------
    inputs, all_inputs : Inputs
        The random inputs, and all the inputs with the constants.
    names : list of str
        The model's own columns.
    calls, far : int
        The points evaluated so far, and how many of them were far outside a surrogate's runs.
    costly, free : bool
        Whether calls are known to be paid for, or known not to be. A plain function is neither.
    stochastic : bool or None
        Whether runs at one point scatter. It is None if only a repeated run can tell.
    surrogate : Trained or None
        The fit, if the model is one of this package's surrogates or a pipeline that ends in one.
    direct : bool
        Whether the model is such a surrogate with no pipeline before it, so that its runs are points of the inputs.
    gaps, unsettled, stated_bounds
        A surrogate's regions of crashed or censored runs, its suspect runs, and the user's bounds on its output.
    """

    def __init__(self, model: ModelLike, inputs: Inputs, deciding: bool = False) -> None:
        require_inputs(inputs)
        if not deciding:
            require_decided(inputs)
        _require_model_of_a_number(model)
        self.model = model
        self.all_inputs = inputs
        self.inputs = inputs.varying
        self.calls = 0
        self.far = 0

        self.costly = isinstance(model, Runner) and model.costly
        self.free = isinstance(model, Predictor | Runner) and not self.costly
        self.stochastic: bool | None = None
        if isinstance(model, Runner):
            self.stochastic = getattr(model, "stochastic", None)

        self.direct = isinstance(model, Surrogate)
        self.surrogate: Trained | None = None
        self.gaps: Sequence[Gap] = ()
        self.unsettled: Unsettled | None = None
        self.stated_bounds = (-np.inf, np.inf)
        last_step = model[-1] if isinstance(model, Pipeline) else model
        if isinstance(last_step, AutoSurrogate):
            self.stated_bounds = checked_bounds(last_step.bounds)
        if isinstance(last_step, Surrogate):
            self.gaps = last_step.gaps_
            self.unsettled = last_step.unsettled_
            self.surrogate = _only_output(last_step)

        self.names = _own_names(model, inputs)
        self.columns = _own_columns(model, inputs, self.names)
        self._own_levels = self._level_numbers()

    def _level_numbers(self) -> dict[int, Array]:
        """Return, for the column of each category, the model's number for each of the law's levels.

        The two orders may differ, as when the model was fitted to a DataFrame.
        """
        numbers = {}
        for name, own_levels in self.columns.levels.items():
            with located(f"input '{name}'"):
                labels = self.all_inputs[name].levels
                require(labels, "the model takes it as a category. Give it a categorical law.")
                numbers[self.names.index(name)] = np.array([level_index(own_levels, label) for label in labels])
        return numbers

    def arranged(self, X: Array) -> Array:
        """Return points of the random inputs in the model's own columns."""
        X = self.all_inputs.with_constants(X)
        all_names = self.all_inputs.names
        if self.names != all_names or self._own_levels:
            order = [all_names.index(name) for name in self.names]
            X = np.ascontiguousarray(X[:, order])
        for column, numbers in self._own_levels.items():
            X[:, column] = numbers[X[:, column].astype(int)]
        return X

    def in_own_order(self, X: Array) -> Array:
        """Return points in the model's columns as points of the random inputs, which undoes ``arranged``.

        A level that the law does not have becomes −1.
        """
        X = X.copy()
        for column, numbers in self._own_levels.items():
            matches = X[:, [column]] == numbers
            X[:, column] = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        order = [self.names.index(name) for name in self.inputs.names]
        return X[:, order]

    def features(self, X: Array) -> Array:
        """Return points of the random inputs as the surrogate's fit takes them."""
        if not isinstance(self.model, Pipeline):
            return self.columns.one_hot(self.arranged(X))
        transformed = self._as_fitted(X)
        if len(self.model) > 1:
            transformed = self.model[:-1].transform(transformed)
        columns = self.model[-1].columns_
        return columns.one_hot(np.ascontiguousarray(columns.indexed(transformed, "X"), dtype=float))

    def counted_features(self, X: Array) -> Array:
        """Return the points' features, and count the points towards the warning about extrapolation."""
        assert self.surrogate is not None
        features = self.features(X)
        self.calls += len(X)
        self.far += int(self.surrogate.far_outside(features).sum())
        return features

    def _as_fitted(self, X: Array) -> Any:
        """Return a copy of the points in the model's own columns, as a DataFrame if it was fitted to one."""
        if isinstance(self.model, FittedByName):
            import pandas as pd

            return pd.DataFrame(self.columns.labelled(self.arranged(X)))
        return self.arranged(X).copy()

    def __call__(self, X: Array) -> Array:
        """Return the one output at each point, shape (n,). A failed run raises an error."""
        return self.complete(X, self.attempt(X))

    def attempt(self, X: Array) -> Array:
        """Return the one output at each point, shape (n,). A failed run is NaN."""
        if not len(X):
            return np.empty(0)
        values = self.table(X)
        require(
            values.shape[1] == 1,
            f"the model returns {values.shape[1]} outputs; this analysis takes one. For a curve, derive a number from "
            "it, or give a FieldSurrogate to propagate, sobol or shapley.",
        )
        return values[:, 0]

    def table(self, X: Array) -> Array:
        """Return every output at each point, shape (n, outputs). A failed run is NaN."""
        if self.surrogate is not None:
            return self.surrogate.mean(self.counted_features(X))[:, None]
        self.calls += len(X)
        # An analysis limits BLAS to one thread, but the user's own code gets back the threads that it had.
        with nullcontext() if self.free else callers_blas_threads():
            if isinstance(self.model, Predictor):
                values = self.predicted(X)
            else:
                values = self.model(self._as_fitted(X))
        values = as_real(values, "the model's result")
        require(
            values.ndim in (1, 2) and len(values) == len(X),
            f"the model must return one value per row: it was given shape {X.shape} and returned {values.shape}.",
        )
        return np.where(np.isfinite(values), values, np.nan).reshape(len(X), -1)

    def complete(self, X: Array, values: Array) -> Array:
        """Return the ``values`` at the points ``X`` unchanged, or raise an error if any of them is NaN."""
        failed = np.isnan(values).reshape(len(X), -1).any(axis=1)
        if failed.any():
            point = in_words(self.inputs.point(X[failed][0].tolist()))
            raise InputError(
                f"the model gave no finite value at {failed.sum()} of {len(X)} points, such as {point}. Leaving them "
                "out would bias the result: mend the model, or truncate the laws to where it is defined."
            )
        return values

    def predicted(self, X: Array, **options: bool) -> Any:
        """Return what an outside regressor's ``predict`` gives for these points and options."""
        assert isinstance(self.model, Predictor)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)  # a surrogate inside it would warn at every chunk
            return self.model.predict(self._as_fitted(X), **options)

    def offers(self, option: str) -> bool:
        """Return whether an outside regressor takes the ``option``, which is "return_std" or "return_cov".

        A pipeline passes its options on, so only trying tells.
        """
        if not isinstance(self.model, Predictor):
            return False
        try:
            found = self.predicted(self.inputs.sample(3, 0), **{option: True})
        except (TypeError, AttributeError, ValueError, NotImplementedError):
            return False
        return isinstance(found, tuple | list) and len(found) == 2

    def by_name(self, values: Iterable[tuple[str, T]], nil: T) -> dict[str, T]:
        """Return the random inputs' figures in the order of all the inputs, with ``nil`` for each constant."""
        given = dict(values)
        ordered = {}
        for name, law in self.all_inputs.laws.items():
            if name in given or law.constant:
                ordered[name] = given.get(name, nil)
        return ordered

    @property
    def runs(self) -> tuple[Array, Array]:
        """A direct surrogate's points (n, d) and outputs (n,). The suspects that its fit left out come last."""
        assert self.surrogate is not None and self.direct
        parts = [self.surrogate.runs]
        if self.surrogate.discounted:
            parts.append(self.surrogate.discounted)
        X = self.columns.from_one_hot(np.vstack([part.X for part in parts]))
        y = np.concatenate([part.y for part in parts])
        return self.in_own_order(X), y

    @property
    def has_constants_of_its_runs(self) -> bool:
        """Whether each constant among the inputs has the value that it had in the surrogate's runs."""
        return self._moved_constant() is None

    def require_same_constants(self) -> None:
        """Refuse constants that differ from those of the surrogate's runs, for an analysis that reuses those runs."""
        name = self._moved_constant()
        if name is not None:
            value = self.all_inputs.columns.constants[name]
            raise InputError(
                f"the default method rests on the surrogate's runs, which were not made at {name} = {value:g}. Give "
                'the simulator, or use method="subset" or "monte_carlo" on the surrogate.'
            )

    def _moved_constant(self) -> str | None:
        """Return the name of the first constant that had another value in the surrogate's runs, if there is one."""
        assert self.surrogate is not None
        X = self.columns.from_one_hot(self.surrogate.runs.X)
        for name, value in self.all_inputs.columns.constants.items():
            if name in self.names and not np.allclose(X[:, self.names.index(name)], value, rtol=1e-6, atol=0):
                return name
        return None


def _require_model_of_a_number(model: object) -> None:
    require(
        callable(model) or isinstance(model, Predictor),
        f"the model must be a fitted regressor, a simulator or a function (n, d) -> (n,); got {type(model).__name__}.",
    )
    require(
        not isinstance(model, FieldSurrogate),
        "this analysis takes one number, not a FieldSurrogate. Fit a surrogate to a number derived from the curves.",
    )


def _only_output(surrogate: Surrogate) -> Trained:
    """Return the fit of a surrogate, which must be fitted and have one output."""
    require(surrogate.__sklearn_is_fitted__(), "the surrogate is not fitted; call its fit method first.")
    require(len(surrogate.parts) == 1, "the surrogate has several outputs; analyse model.estimators_[k] instead.")
    return surrogate.parts[0]


def _own_names(model: ModelLike, inputs: Inputs) -> list[str]:
    """Return the names of the model's columns. It must take every random input, and may leave out constants."""
    names = input_names(model)
    if names is not None:
        matches = set(inputs.varying.names) <= set(names) <= set(inputs.names)
        require(matches, f"the model takes {names}, but the laws are for {inputs.names}.")
    elif isinstance(model, Surrogate):
        count = model.n_features_in_
        require(count == len(inputs), f"the surrogate takes {count} inputs, but {len(inputs)} laws were given.")
    return names or inputs.names


def _own_columns(model: ModelLike, inputs: Inputs, names: list[str]) -> Columns:
    """Return the model's columns, which say which are categories. Unless the model knows, they follow the laws."""
    if isinstance(model, Surrogate) and model.columns_:
        return model.columns_
    if not isinstance(model, Runner):
        return Columns(names, inputs.columns.levels)
    columns = Columns(names, model.inputs.columns.levels)
    for name in inputs.columns.levels:
        require(
            name not in names or name in columns.levels,
            f"input '{name}' is a category here, but a number to the simulator. Build it with these inputs.",
        )
    return columns
