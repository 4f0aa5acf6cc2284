"""One face on whatever an analysis is given: a surrogate, another regressor, a simulator or a function."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from sklearn.pipeline import Pipeline

from ...core import catalogue
from ...core.errors import InputError, SurrogateWarning, located, require
from ...core.notes import Note
from ...core.numeric import Array, as_real, tied_limits, varies
from ...core.results import Estimate
from ...core.streams import normal_stream
from ...core.threads import callers_blas_threads
from ...inputs.columns import Columns, in_words, level_index
from ...inputs.joint import Inputs, require_decided, require_inputs
from ...surrogates.base import Surrogate
from ...surrogates.common.fits import as_correlation, has_jump
from ...surrogates.common.regions import Gap, Unsettled
from ...surrogates.common.response import Response
from ...surrogates.common.trained import Trained
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.auto import AutoSurrogate, checked_bounds
from .draws import MOST_CELLS, WEIGHED_POINTS, Cells, Truths, claimed_truths, validated_truths, with_residuals
from .extent import scatter_share, share_beyond
from .protocol import Draws

T = TypeVar("T")
NIL = Estimate(0.0, (0.0, 0.0))
_CHUNK = 8192
_NEGLIGIBLE = 0.003  # of the variance: residuals that hold less would move no figure by a thousandth of the deviation
_MOST_OUTSIDE = 0.05  # of the points, beyond the design, before that is said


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
    feature_names_in_: Array


ModelLike = Predictor | Callable[[Array], Any]


def input_names(model: object) -> list[str] | None:
    """The columns that a model takes, if it says."""
    if isinstance(model, Surrogate):
        return model.names
    if isinstance(model, Runner):
        return model.inputs.names
    return list(model.feature_names_in_) if isinstance(model, FittedByName) else None


def unvaried_notes(names: Sequence[str], X: Array | None = None) -> list[Note]:
    """For these inputs, or for those of them that do not vary in ``X``."""
    constant = ", ".join(names if X is None else (name for name, moves in zip(names, varies(X)) if not moves))
    return [catalogue.UNVARIED_INPUTS(constant=constant)] if constant and (X is None or len(X) > 1) else []


class Model:
    """A posterior with one output.

    It takes points of ``inputs``, the random ones; the constants of ``all_inputs`` are filled in.
    """

    weights = np.ones(1)

    def __init__(self, model: ModelLike, inputs: Inputs, deciding: bool = False) -> None:
        require_inputs(inputs)
        if not deciding:
            require_decided(inputs)
        require(
            callable(model) or isinstance(model, Predictor),
            "the model must be a fitted regressor, a simulator or a function (n, d) -> (n,); "
            f"got {type(model).__name__}.",
        )
        require(
            not isinstance(model, FieldSurrogate),
            "this analysis takes one number, not a FieldSurrogate. Fit a surrogate to a number derived from the "
            "curves.",
        )
        self.model, self.all_inputs, self.inputs, self.calls, self.far = model, inputs, inputs.varying, 0, 0
        # Of a plain function nothing is known: it is neither costly nor free.
        self.costly = isinstance(model, Runner) and model.costly
        # Whether its runs scatter: True or False if it says, None if only a repeated run can tell.
        self.stochastic: bool | None = getattr(model, "stochastic", None) if isinstance(model, Runner) else None
        self.free = isinstance(model, Predictor | Runner) and not self.costly
        last = model[-1] if isinstance(model, Pipeline) else model
        self.surrogate: Trained | None = None
        self.direct = isinstance(model, Surrogate)  # the surrogate's columns are the inputs themselves
        self.gaps: Sequence[Gap] = ()
        self.unsettled: Unsettled | None = None
        self.stated_bounds = (-np.inf, np.inf)
        if isinstance(last, AutoSurrogate):
            self.stated_bounds = checked_bounds(last.bounds)
        if isinstance(last, Surrogate):
            self.gaps = last.gaps_
            self.unsettled = last.unsettled_
            require(last.__sklearn_is_fitted__(), "the surrogate is not fitted; call its fit method first.")
            require(len(last.parts) == 1, "the surrogate has several outputs; analyse model.estimators_[k] instead.")
            self.surrogate = last.parts[0]
        names = input_names(model)
        if names is None:
            count = model.n_features_in_ if isinstance(model, Surrogate) else len(inputs)
            require(count == len(inputs), f"the surrogate takes {count} inputs, but {len(inputs)} laws were given.")
        else:
            fits = set(self.inputs.names) <= set(names) <= set(inputs.names)
            require(fits, f"the model takes {names}, but the laws are for {inputs.names}.")
        self.names = names or inputs.names
        own = model.columns_ if isinstance(model, Surrogate) else None
        self.columns = own or Columns(
            self.names, (model.inputs if isinstance(model, Runner) else inputs).columns.levels
        )
        for name in inputs.columns.levels.keys() & set(self.names) - self.columns.levels.keys():
            require(
                not isinstance(model, Runner),
                f"input '{name}' is a category here, but a number to the simulator. Build it with these inputs.",
            )
        # Its levels may be in another order than the law's, as when it was fitted to a frame.
        self._own_levels: dict[int, Array] = {}
        for name, theirs in self.columns.levels.items():
            with located(f"input '{name}'"):
                require(inputs[name].levels, "the model takes it as a category. Give it a categorical law.")
                self._own_levels[self.names.index(name)] = np.array(
                    [level_index(theirs, label) for label in inputs[name].levels]
                )

    def arranged(self, X: Array) -> Array:
        """``X`` in the model's own columns."""
        X, names = self.all_inputs.with_constants(X), self.all_inputs.names
        if self.names != names or self._own_levels:
            X = np.ascontiguousarray(X[:, list(map(names.index, self.names))])
        for column, indices in self._own_levels.items():
            X[:, column] = indices[X[:, column].astype(int)]
        return X

    def features(self, X: Array) -> Array:
        """``X`` as the surrogate sees it, after the earlier steps of any pipeline."""
        if isinstance(self.model, Pipeline):
            last = self.model[-1].columns_
            X = self.model[:-1].transform(self._as_fitted(X)) if len(self.model) > 1 else self._as_fitted(X)
            return last.one_hot(np.ascontiguousarray(last.indexed(X, "X"), dtype=float))
        return self.columns.one_hot(self.arranged(X))

    def _as_fitted(self, X: Array) -> Any:
        """An outside regressor gets its columns by name if it was fitted so."""
        if isinstance(self.model, FittedByName):
            import pandas as pd

            return pd.DataFrame(self.columns.labelled(self.arranged(X)))
        return self.arranged(X).copy()

    @property
    def runs(self) -> tuple[Array, Array]:
        """A direct surrogate's runs, its suspects included, in the columns of ``inputs``."""
        assert self.surrogate is not None and self.direct
        parts = [self.surrogate.runs, *filter(None, [self.surrogate.discounted])]
        X = self.columns.from_one_hot(np.vstack([part.X for part in parts]))
        return self.in_own_order(X), np.concatenate([part.y for part in parts])

    def in_own_order(self, X: Array) -> Array:
        """From the model's columns to those of ``inputs``: the reverse of ``arranged``."""
        X = X.copy()
        for column, indices in self._own_levels.items():
            found = X[:, [column]] == indices
            X[:, column] = np.where(found.any(axis=1), found.argmax(axis=1), -1)
        return X[:, list(map(self.names.index, self.inputs.names))]

    @property
    def _moved_constants(self) -> dict[str, float]:
        """Those that the laws set to another value than a surrogate's runs had."""
        assert self.surrogate is not None
        X = self.columns.from_one_hot(self.surrogate.runs.X)
        constants = ((name, value) for name, value in self.all_inputs.columns.constants.items() if name in self.names)
        return {
            name: value for name, value in constants if not np.allclose(X[:, self.names.index(name)], value, 1e-6, 0)
        }

    @property
    def has_constants_of_its_runs(self) -> bool:
        return not self._moved_constants

    def require_same_constants(self) -> None:
        """For an analysis that rests on a surrogate's runs, and not only on its predictions."""
        for name, value in self._moved_constants.items():
            raise InputError(
                f"the default method rests on the surrogate's runs, which were not made at {name} = {value:g}. Give "
                'the simulator, or use method="subset" or "monte_carlo" on the surrogate.'
            )

    @cached_property
    def limits(self) -> tuple[float, float]:
        return tied_limits(self.surrogate.runs.X, self.surrogate.runs.y) if self.surrogate else (-np.inf, np.inf)

    def table(self, X: Array) -> Array:
        """Every output at each point, shape (n, outputs). A failed run is NaN."""
        if self.surrogate is not None:
            return self.surrogate.mean(self._counted(X))[:, None]
        self.calls += len(X)
        with nullcontext() if self.free else callers_blas_threads():
            values = self.predicted(X) if isinstance(self.model, Predictor) else self.model(self._as_fitted(X))
        values = as_real(values, "the model's result")
        require(
            values.ndim in (1, 2) and len(values) == len(X),
            f"the model must return one value per row: it was given shape {X.shape} and returned {values.shape}.",
        )
        return np.where(np.isfinite(values), values, np.nan).reshape(len(X), -1)

    def _counted(self, X: Array) -> Array:
        """The features of these points, which count towards the warning about extrapolation."""
        assert self.surrogate is not None
        features = self.features(X)
        self.calls += len(X)
        self.far += int(self.surrogate.far_outside(features).sum())
        return features

    def predicted(self, X: Array, **options: bool) -> Any:
        """By an outside regressor."""
        assert isinstance(self.model, Predictor)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)  # from a surrogate inside it, at every chunk
            return self.model.predict(self._as_fitted(X), **options)

    def offers(self, option: str) -> bool:
        """Whether an outside regressor takes ``return_std`` or ``return_cov``. Only trying tells, in a pipeline."""
        try:
            found = isinstance(self.model, Predictor) and self.predicted(self.inputs.sample(3, 0), **{option: True})
        except (TypeError, AttributeError, ValueError, NotImplementedError):
            return False
        return isinstance(found, tuple | list) and len(found) == 2

    @cached_property
    def uncertain(self) -> bool:
        """Whether the model knows of an error of its own."""
        return self.surrogate is not None or self.offers("return_std")

    def attempt(self, X: Array) -> Array:
        """The one output, NaN where a run failed."""
        values = self.table(X) if len(X) else np.empty((0, 1))
        require(
            values.shape[1] == 1,
            f"the model returns {values.shape[1]} outputs; this analysis takes one. For a curve, derive a number from "
            "it, or give a FieldSurrogate to propagate, sobol or shapley.",
        )
        return values[:, 0]

    def __call__(self, X: Array) -> Array:
        return self.complete(X, self.attempt(X))

    @property
    def relative_error(self) -> float:
        """A surrogate's, over the output's deviation; next to nothing for any other model."""
        return float(np.sqrt(max(self.surrogate.unexplained if self.surrogate else 0, 1e-20)))

    @property
    def slowness(self) -> float:
        """At least 1: how much more than usual a deviation costs."""
        return max(len(self.surrogate.runs) / 400, 1) if self.surrogate else 1

    @property
    def noisy(self) -> bool:
        return self.surrogate is not None and self.surrogate.noisy

    def noise_std(self, X: Array) -> Array:
        return self.surrogate.noise_std(self.features(X)) if self.surrogate and self.noisy else np.zeros(len(X))

    @cached_property
    def typical_noise(self) -> float:
        """Its RMS over the input laws."""
        return float(np.sqrt(np.mean(self.noise_std(self.inputs.sample(WEIGHED_POINTS, 0)) ** 2)))

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        return (self.noise_std(X) * rng.standard_normal(len(X)))[:, None] if self.noisy else np.zeros((len(X), 1))

    def noise_sizes(self, cases: int, rng: np.random.Generator) -> Array:
        """Factors on the noise: 1, then one for each draw. It is known only as well as a sample's deviation."""
        runs = len(self.surrogate.runs) if self.surrogate else np.inf
        return np.exp(np.append(0, rng.standard_normal(cases - 1)) / np.sqrt(runs))

    def coefficients(self, X: Array) -> Array:
        return self(X)[:, None]

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        if self._residuals is None:
            return self.coefficients(X)
        return self._residuals(self._counted(X), rng)[:, None]

    @property
    def adds_residuals(self) -> bool:
        return self._residuals is not None

    @cached_property
    def _residuals(self) -> Callable[[Array, np.random.Generator], Array] | None:
        trained = self.surrogate
        if trained is None or self.noisy or trained.unexplained < _NEGLIGIBLE or has_jump(trained.fit):
            return None
        own = trained.latent[1] if trained.latent else trained
        if len(own.validation.scores) < 3 or len(np.unique(trained.runs.y)) <= 2:
            return None
        return with_residuals(trained, self._sampled_features, self.scatter_share)

    @cached_property
    def _sampled_features(self) -> Array:
        return self.features(self.inputs.sample(WEIGHED_POINTS, 0))

    @cached_property
    def scatter_share(self) -> float:
        """The share of a surrogate's error variance that varies under these laws. The rest is a bias."""
        return scatter_share(self.surrogate, self._sampled_features) if self.surrogate else 1.0

    @property
    def beyond_runs(self) -> float | None:
        """The share of the input laws that lies beyond a surrogate's runs."""
        return share_beyond(self.surrogate, self._sampled_features) if self.surrogate else None

    @property
    def response(self) -> Response:
        """Its bounds, and the scale on which its errors are even."""
        return self.surrogate.latent[0] if self.surrogate and self.surrogate.latent else Response()

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        yield np.clip(coefficients, self.response.low, self.response.high) if self.noisy else coefficients

    def draws(self, rng: np.random.Generator) -> Draws:
        """Half of them respect any floor or cap that the runs suggest."""
        truths = self._truths(rng)

        def at(X: Array) -> Array:
            values = truths(self.features(X) if self.surrogate else X)
            values[:, 1::2] = np.clip(values[:, 1::2], *self.limits)
            return values[..., None]

        return at

    def _truths(self, rng: np.random.Generator) -> Truths:
        if self.surrogate:
            sample = self.inputs.at_normal(normal_stream(len(self.inputs), rng)(WEIGHED_POINTS))
            return validated_truths(self.surrogate, self.features(sample), self.scatter_share, rng)
        cells = Cells.around(self.inputs.sample(MOST_CELLS, rng), rng)
        # Unless it says how its errors go together, half their variance is common to all.
        correlation = (1 + np.eye(len(cells))) / 2
        if self.offers("return_cov"):
            covariance = self.predicted(cells.sites, return_cov=True)[1]
            correlation = as_correlation(np.reshape(covariance, correlation.shape))
        return claimed_truths(self.mean_std, cells, correlation, rng)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        require(self.uncertain, "the surrogate must offer predict(X, return_std=True), as kriging does.")
        if self.surrogate is not None:
            mean, std = self.surrogate.mean_std(self.features(X))
            return mean, std * self.surrogate.std_factor
        parts = (self.predicted(X[start : start + _CHUNK], return_std=True) for start in range(0, len(X), _CHUNK))
        mean, std = np.concatenate([list(map(np.ravel, part)) for part in parts], axis=1)
        return mean, std

    def complete(self, X: Array, values: Array) -> Array:
        failed = np.isnan(values).reshape(len(X), -1).any(axis=1)
        if failed.any():
            point = in_words(self.inputs.point(X[failed][0].tolist()))
            raise InputError(
                f"the model gave no finite value at {failed.sum()} of {len(X)} points, such as {point}. Leaving them "
                "out would bias the result: mend the model, or truncate the laws to where it is defined."
            )
        return values

    def by_name(self, values: Iterable[tuple[str, T]], nil: T) -> dict[str, T]:
        """Figures of the random inputs in the order of all, with ``nil`` for the constants."""
        found = dict(values)
        return {
            name: found.get(name, nil) for name, law in self.all_inputs.laws.items() if name in found or law.constant
        }

    @property
    def _unvaried(self) -> list[str]:
        """The inputs that can vary, but never do in a surrogate's runs."""
        moving = zip(self.inputs.laws.items(), varies(self.runs[0])) if self.direct else ()
        return [name for (name, law), moves in moving if not moves and len(law.levels) != 1]

    def shares_by_name(self, shares: Sequence[Estimate], names: Sequence[str]) -> dict[str, Estimate]:
        """Nothing is known of the share of an input that a surrogate's runs never vary."""
        unseen = self._unvaried
        opened = (Estimate(s.estimate, (0, 1)) if n in unseen and s.estimate >= 0 else s for n, s in zip(names, shares))
        return self.by_name(zip(names, opened), NIL)

    def warnings(self) -> list[Note]:
        """About the surrogate, and about where it has been asked to predict."""
        if self.surrogate is None and self.uncertain:
            return [catalogue.UNVALIDATED_ERROR()]
        if self.surrogate is None:
            return [catalogue.SURROGATE_ERROR_LEFT_OUT()] if isinstance(self.model, Predictor) else []
        notes = [*self.surrogate.warnings, *(unvaried_notes(self._unvaried) if len(self.surrogate.runs) > 1 else [])]
        for name, levels in self.inputs.columns.levels.items() if self.direct else ():
            seen = self.runs[0][:, self.inputs.names.index(name)]
            if unseen := [str(label) for k, label in enumerate(levels) if k not in seen]:
                notes.append(catalogue.UNSEEN_LEVELS(name=name, listed=", ".join(unseen)))
        if self.far > _MOST_OUTSIDE * self.calls:
            notes.append(catalogue.EXTRAPOLATION())
        return notes
