"""One face on whatever an analysis is given: a surrogate, another regressor, a simulator or a function."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from .._numeric import Array, callers_blas_threads, varies
from ..errors import InputError, SurrogateWarning, require
from ..inputs.joint import Inputs, require_inputs
from ..results import Estimate
from ..surrogates.base import Surrogate

OUTSIDE_REGRESSOR = (
    "The intervals cover the sampling only and leave out this regressor's own error, which may be far larger. "
    "This package's surrogates, used directly, include it."
)


def unvaried_notes(names: Sequence[str], X: Array) -> list[str]:
    constant = ", ".join(name for name, moves in zip(names, varies(X)) if not moves)
    note = f"The runs never vary {constant}, so no figure or interval allows for that effect. Add runs that do."
    return [note] if constant and len(X) > 1 else []


class Model:
    def __init__(self, model: Any, inputs: Inputs) -> None:
        require_inputs(inputs)
        require(
            callable(model) or hasattr(model, "predict"),
            "the model must be a fitted regressor, a simulator or a function (n, d) -> (n,); "
            f"got {type(model).__name__}.",
        )
        self.model, self.inputs, self.calls, self.far = model, inputs, 0, 0
        self.surrogate = model if isinstance(model, Surrogate) else None
        # A simulator says whether its runs are paid for. Of a plain function nothing is known.
        self.costly = getattr(model, "_costly", False)
        self.free = hasattr(model, "predict") or not getattr(model, "_costly", True)
        self.columns = list(range(len(inputs)))
        names = model.inputs.names if hasattr(model, "_costly") else None
        if hasattr(model, "feature_names_in_"):
            names = list(model.feature_names_in_)
        if self.surrogate is not None:
            require(hasattr(model, "_X"), "the surrogate is not fitted; call its fit method first.")
            require(model._y.ndim == 1, "the surrogate has several outputs; analyse model.estimators_[k] instead.")
            count, names = model.n_features_in_, model._names
            require(count == len(inputs), f"the surrogate takes {count} inputs, but {len(inputs)} laws were given.")
        if names is not None:
            require(set(names) == set(inputs.names), f"the model takes {names}, but the laws are for {inputs.names}.")
            self.columns = [inputs.names.index(name) for name in names]

    def arranged(self, X: Array) -> Array:
        """``X`` in the model's own order of columns."""
        return X if self.columns == sorted(self.columns) else np.ascontiguousarray(X[:, self.columns])

    @property
    def runs(self) -> tuple[Array, Array]:
        """The surrogate's training runs, in the order of the inputs."""
        assert self.surrogate is not None
        return self.surrogate._X[:, np.argsort(self.columns)], self.surrogate._y

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The floor and the cap that the output may have, going by ties at the ends of a surrogate's runs."""
        if self.surrogate is None or not varies(self.runs[1]):
            return -np.inf, np.inf
        X, y = self.runs
        y = np.sort(y[np.unique(X, axis=0, return_index=True)[1]])
        return y[0] if y[0] == y[1] else -np.inf, y[-1] if y[-1] == y[-2] else np.inf

    def table(self, X: Array) -> Array:
        """Every output at each point, shape (n, outputs). A failed run is NaN."""
        self.calls += len(X)
        X = self.arranged(X)
        if self.surrogate is not None:
            self.far += int(self.surrogate._far_outside(X).sum())
            return self.surrogate._mean(X)[:, None]
        with nullcontext() if self.free else callers_blas_threads():
            values = self._predicted(X) if hasattr(self.model, "predict") else self.model(X.copy())
        values = np.asarray(values, dtype=float)
        require(
            values.ndim in (1, 2) and len(values) == len(X),
            f"the model must return one value per row: it was given shape {X.shape} and returned {values.shape}.",
        )
        return np.where(np.isfinite(values), values, np.nan).reshape(len(X), -1)

    def _predicted(self, X: Any, **options: Any) -> Any:
        """By an outside regressor, which gets its columns by name if it was fitted so."""
        if hasattr(self.model, "feature_names_in_"):
            import pandas as pd

            X = pd.DataFrame(X, columns=list(self.model.feature_names_in_))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)  # from a surrogate inside a pipeline, at every chunk
            return self.model.predict(X.copy(), **options)

    def attempt(self, X: Array) -> Array:
        """The one output, NaN where a run failed."""
        values = self.table(X) if len(X) else np.empty((0, 1))
        require(values.shape[1] == 1, f"the model returns {values.shape[1]} outputs; this analysis takes one.")
        return values[:, 0]

    def __call__(self, X: Array) -> Array:
        return self.complete(X, self.attempt(X))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        if self.surrogate is not None:
            return self.surrogate._predict(self.arranged(X), True)
        try:
            parts = [
                self._predicted(self.arranged(X[start : start + 8192]), return_std=True)
                for start in range(0, len(X), 8192)
            ]
        except (TypeError, AttributeError):
            raise InputError("the surrogate must offer predict(X, return_std=True), as kriging does.") from None
        mean, std = np.concatenate(parts, axis=1)
        return mean, std

    def complete(self, X: Array, values: Array) -> Array:
        failed = np.isnan(values).reshape(len(X), -1).any(axis=1)
        if failed.any():
            point = ", ".join(f"{name} = {x:.6g}" for name, x in zip(self.inputs.names, X[failed][0]))
            raise InputError(
                f"the model gave no finite value at {failed.sum()} of {len(X)} points, such as {point}. Leaving them "
                "out would bias the result: mend the model, or truncate the laws to where it is defined."
            )
        return values

    def shares_by_name(self, shares: Sequence[Estimate], names: Sequence[str] | None = None) -> dict[str, Estimate]:
        """Nothing is known of the share of an input that a surrogate's runs never vary."""
        known = varies(self.runs[0]) if self.surrogate else [True] * len(self.inputs)
        return {
            name: share
            if known[self.inputs.names.index(name)] or np.isnan(share.estimate)
            else Estimate(share.estimate, (0, 1))
            for name, share in zip(self.inputs.names if names is None else names, shares)
        }

    def doubts(self) -> list[str]:
        """Warnings about the surrogate, and about where it has been asked to predict."""
        if self.surrogate is None:
            last = self.model.steps[-1][1] if hasattr(self.model, "steps") else None
            inner = last._doubts() if isinstance(last, Surrogate) and last._y.ndim == 1 else []
            return [OUTSIDE_REGRESSOR, *inner] if hasattr(self.model, "predict") else []
        notes = [*self.surrogate._doubts(), *unvaried_notes(self.inputs.names, self.runs[0])]
        if self.far > 0.05 * self.calls:
            notes.append(
                "Over 5 % of the points lie far outside the design, where the surrogate extrapolates and its "
                "intervals may not hold. Add runs drawn from these laws."
            )
        return notes
