"""The model that is calibrated, whether a simulator, a function or a fitted surrogate, read at the measured sites.

A *site* is an output, at one position if the output is a curve.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Z95, Array, as_real
from ...core.threads import callers_blas_threads
from ...inputs.joint import Inputs
from ...simulators.curves.curve import Curve, at_positions, continued
from ...simulators.simulator import Simulator
from ...surrogates.base import Surrogate
from ...surrogates.field.estimator import FieldSurrogate
from ..posterior.adapter import ModelLike, Predictor, input_names
from ..posterior.number import Model

# It takes points, and gives the independent parts of a surrogate's error at them, shape (n, parts, outputs). Each part
# is what one standard normal variable adds to the outputs.
ErrorParts = Callable[[Any], Array]


class ModelAtSites:
    """One face for every kind of model. ``positions`` are where its curve was measured, if the caller gave them."""

    def __init__(self, model: ModelLike | None, inputs: Inputs, positions: Array | None) -> None:
        self.model = model
        self.inputs = inputs
        self.positions = positions
        if isinstance(model, FieldSurrogate):
            self.input_names = input_names(model.estimators_[0])
        else:
            self.input_names = input_names(model)
        if self.input_names:
            require(
                set(inputs.varying.names) <= set(self.input_names) <= set(inputs.names),
                f"the model takes {self.input_names}, but the laws are for {inputs.names}.",
            )

    def simulate(self, X: Array) -> Array:
        """Return the outputs at the points ``X``, shape (n, sites), with NaN for a crash."""
        model = self.model
        assert model is not None
        with callers_blas_threads():
            if isinstance(model, Simulator):
                return self._run_simulator(model, X)
            if isinstance(model, FieldSurrogate) and model.modes_.own_end:
                return self._predict_with_own_ends(model, X)
            if isinstance(model, Predictor):
                Y = model.predict(self._arguments(X))
            else:
                Y = model(self._arguments(X))
            return self.at_sites(as_rows(Y))

    def own_error(self) -> tuple[ErrorParts | None, list[Note]]:
        """Return a function for the model's own error at the sites, or None if it has none; and its warnings."""
        error_parts, notes = _own_error(self.model, self.inputs)
        if error_parts is None:
            return None, notes
        return lambda X: self.at_sites(error_parts(self._arguments(X))), notes

    def at_sites(self, Y: Array) -> Array:
        """Interpolate the last axis of ``Y`` to the measured positions, if it is on the model's own positions."""
        if isinstance(self.model, Simulator):
            grid = self.model.along
        elif isinstance(self.model, FieldSurrogate):
            grid = self.model.along_
        else:
            grid = None
        if grid is None or self.positions is None or Y.shape[-1] != len(grid):
            return Y
        curves = at_positions(Y.reshape(-1, len(grid)), grid, self.positions)
        return curves.reshape(*Y.shape[:-1], -1)

    def require_clear_positions(self) -> None:
        """Refuse earlier runs whose curves could be on the simulator's own positions or on the measured ones."""
        if not isinstance(self.model, Simulator) or self.model.along is None or self.positions is None:
            return
        require(
            len(self.model.along) != len(self.positions) or np.allclose(self.model.along, self.positions),
            "along has as many positions as the simulator's own, so it is unclear which the runs' Y is on. Give Y at "
            "the measured positions, and lambda X: simulator(X, along=along) as the simulator.",
        )

    def _arguments(self, X: Array) -> Any:
        """Return the points as the model takes them: by name if it has names, and otherwise as a copy."""
        if self.input_names:
            return self.inputs.to_frame(X)[self.input_names]
        return X.copy()

    def _run_simulator(self, simulator: Simulator, X: Array) -> Array:
        """Run a simulator. A curve that ends before the last measured position is continued, and is no crash."""
        Y = as_rows(simulator(self._arguments(X), along=self.positions))
        if self.positions is None:
            return Y
        ends_early = np.isfinite(Y[:, 0]) & np.isnan(Y[:, -1])
        if ends_early.any():
            return _continued(simulator.curves(self._arguments(X)), self.positions)
        return Y

    def _predict_with_own_ends(self, surrogate: FieldSurrogate, X: Array) -> Array:
        """Predict curves that each have their own end, beyond which the surrogate gives NaN, and continue them."""
        grid = surrogate.along_
        curves = []
        for values in surrogate.predict(self._arguments(X)):
            before_end = np.isfinite(values)
            curves.append((grid[before_end], values[before_end]))
        if self.positions is None:
            return _continued(curves, grid)
        return _continued(curves, self.positions)


def as_rows(Y: Any) -> Array:
    """Return a model's results as floats of shape (n, values), with NaN for any that is not finite."""
    Y = as_real(Y, "the model's result")
    return np.where(np.isfinite(Y), Y, np.nan).reshape(len(Y), -1)


def _continued(curves: Sequence[tuple[Array, Array] | None], positions: Array) -> Array:
    """Read curves, given as (positions, values), at ``positions`` that may lie beyond their ends.

    The result has shape (curves, positions). A curve that is missing, or has under two points, gives NaN.
    """
    Y = np.full((len(curves), len(positions)), np.nan)
    for k, curve in enumerate(curves):
        if not curve:
            continue
        own_positions, values = curve
        if len(own_positions) > 1:
            Y[k] = continued(Curve(values, own_positions), positions)
    return Y


def _own_error(model: ModelLike | None, inputs: Inputs) -> tuple[ErrorParts | None, list[Note]]:
    """Return a function for a fitted model's error at its own outputs, or None if it gives none; and its warnings."""
    if isinstance(model, FieldSurrogate):
        return model.error_parts, model.warnings
    if isinstance(model, Surrogate):

        def from_interval(X: Any) -> Array:
            low, high = model.predict_interval(X)
            return _one_part_each(np.subtract(low, high) / (2 * Z95))  # the sign of a part does not matter

        return from_interval, [note for part in model.parts for note in part.warnings]
    if isinstance(model, Predictor):

        def from_std(X: Any) -> Array:
            return _one_part_each(model.predict(X, return_std=True)[1])

        wrapped = Model(model, inputs)
        if wrapped.uncertain:
            return from_std, wrapped.warnings()
        return None, wrapped.warnings()
    return None, []


def _one_part_each(stds: Array) -> Array:
    """Return independent errors with standard deviations (n, outputs) as diagonal parts (n, outputs, outputs)."""
    stds = np.reshape(stds, (len(stds), -1))
    return stds[:, None] * np.eye(stds.shape[1])
