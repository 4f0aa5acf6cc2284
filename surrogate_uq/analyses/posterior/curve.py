"""A FieldSurrogate as a posterior with many outputs.

Its coefficients are those of the modes, then three more. They multiply what the modes leave out, the bias that the
held-out curves show, and the simulator's noise, each of which has a size at every position.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ...surrogates.field.estimator import FieldSurrogate
from .draws import DRAWS, Cells, smooth_errors
from .number import Model, ModelLike
from .protocol import Draws

_DRAWS = 24  # fewer than for a number, since each is a whole sample of curves
_BLOCK = 2_000_000  # values expanded at once
_CACHED = 200_000  # values worked on at once, so that they stay in the processor's cache
_LEAST_WIDTH = 8  # positions, which fill a line of that cache
_WORK = 400_000_000  # values expanded in all, unless the user asks for more
_MINOR = 0.01  # of the error: a mode with less has its error drawn with what the modes leave out
_SIZE_DOUBT = 0.5  # in the logarithm of that size, which a few runs usually make up
_EXTRA = 3


class FieldModel:
    uncertain = True

    def __init__(self, field: FieldSurrogate, inputs: Inputs) -> None:
        require("estimators_" in vars(field), "the surrogate is not fitted; call its fit method first.")
        self.field, self.modes = field, [Model(model, inputs) for model in field.estimators_]
        self.inputs, self.size = inputs.varying, len(field.along_)
        self.gaps = field.gaps_
        self.unsettled = field.unsettled_
        self.stated_bounds = field.bounds_
        self._major = np.flatnonzero(field.error_shares_ > _MINOR)
        if field.modes_.own_end:
            self._major = np.union1d(self._major, [0])
        noise = np.zeros(self.size) if field.noise_ is None else field.noise_
        self._profiles = np.array([self._leftover(noise), np.broadcast_to(field.validation_.bias, self.size), noise])

    def _leftover(self, noise: Array) -> Array:
        """At each position, the deviation of what the major modes' draws leave out."""
        errors = np.array([model.trained_.validation.rmse for model in self.field.estimators_])
        errors[self._major] = 0
        modes = self._of_modes(self.inputs.sample(16, 0))
        minor = np.mean(self.field.modes_.deviation(modes, errors + 0 * modes) ** 2, axis=0)
        variance = minor + self.field.validation_.rest**2
        return np.sqrt(np.maximum(variance - noise**2, variance / len(self.field.validation_.extremes)))

    @property
    def weights(self) -> Array:
        return self.field.weights_

    @property
    def relative_error(self) -> float:
        left = 1 - self.field.q2_ - self.field.noise_share_
        return float(np.sqrt(np.clip(np.nan_to_num(left), 1e-20, 1)))

    @cached_property
    def scatter_share(self) -> float:
        """As for a number, with each mode counting by its error."""
        shares = [mode.scatter_share for mode in self.modes]
        return float(np.average(shares, weights=self.field.error_shares_ + 1e-12))

    @property
    def beyond_runs(self) -> float | None:
        return self.modes[self.field.modes_.offset].beyond_runs

    def affordable(self, most: int, blocks: int = 1) -> int:
        """The power of 2, up to ``most``, of points that can be expanded in a few seconds."""
        return int(np.clip(2 ** int(np.log2(_WORK / self.size / blocks + 1)), min(512, most), most))

    def _of_modes(self, X: Array) -> Array:
        return np.column_stack([mode(X) for mode in self.modes]) * self.field.gains_

    def coefficients(self, X: Array) -> Array:
        return np.pad(self._of_modes(X), [(0, 0), (0, _EXTRA)])

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        coefficients = self.coefficients(X)
        coefficients[:, -3] = np.sqrt(self.scatter_share) * rng.standard_normal(len(X))
        return coefficients

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        """It grows and shrinks with the inputs as the first mode's does."""
        noise = np.zeros((len(X), len(self.modes) + _EXTRA))
        if self.field.noise_ is not None:
            first = self.modes[self.field.modes_.offset]
            sizes = first.noise_std(X) / first.typical_noise if first.noisy else 1.0
            noise[:, -1] = sizes * rng.standard_normal(len(X))
        return noise

    def draws(self, rng: np.random.Generator) -> Draws:
        picked = np.linspace(1, DRAWS, 2 * _DRAWS + 1)[1::2].astype(int)  # they are ordered by size
        major = {k: self.modes[k].draws(rng) for k in self._major}
        first = self.modes[0]
        assert first.surrogate is not None
        cells = Cells.around(first.surrogate.runs.X, rng)
        leftover = rng.standard_normal((len(cells), _DRAWS))
        leftover += rng.standard_normal(_DRAWS) / np.sqrt(len(cells))  # its mean is known only as a sample's
        sizes = np.exp(_SIZE_DOUBT * rng.standard_normal(_DRAWS))
        smooth = smooth_errors(first.features(self.inputs.sample(256, 0)), self.scatter_share, _DRAWS, rng)
        biases = rng.standard_normal(_DRAWS)

        def at(X: Array) -> Array:
            drawn = np.repeat(self.coefficients(X)[:, None], 1 + _DRAWS, axis=1)
            for k, truths in major.items():
                values = truths(X)[..., 0]
                drawn[:, 1:, k] += values[:, picked] - values[:, :1]
            features = first.features(X)
            drawn[:, 1:, -3] = sizes * (self.scatter_share * leftover[cells.of(features)] + smooth(features))
            drawn[:, 1:, -2] = biases
            return drawn

        return at

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        flat = coefficients.reshape(-1, coefficients.shape[-1])
        # An aligned curve is built whole before any position is read, so it is built in fewer, larger blocks.
        step = max((1 if self.field.modes_.alignment is None else 10) * _BLOCK // len(flat), 1)
        width = max(_CACHED // len(flat), _LEAST_WIDTH)
        for start in range(0, self.size, step):
            Y = self._values(flat, slice(start, start + step), ended)
            for first in range(0, Y.shape[1], width):
                yield Y[:, first : first + width].reshape(*coefficients.shape[:-1], -1)

    def _values(self, coefficients: Array, positions: slice, ended: float | None) -> Array:
        """Shape (curves, positions), with ``ended`` beyond a curve's own end."""
        modes, along = self.field.modes_, self.field.along_[positions]
        values = np.empty((len(coefficients), len(along)))
        count = max(_CACHED // (len(modes.mean) if modes.alignment else len(along)), 1)
        for start in range(0, len(values), count):
            own, extra = np.hsplit(coefficients[start : start + count], [-_EXTRA])
            Y = modes.decoded(own, positions)
            if extra.any():
                Y += extra @ self._profiles[:, positions]
            if np.isfinite(self.field.bounds_).any():
                np.clip(Y, *self.field.bounds_, out=Y)
            if ended is not None and modes.own_end:
                Y[along > modes.ends(own)[:, None]] = ended
            values[start : start + count] = Y
        return values

    def warnings(self) -> list[Note]:
        placed = [note for note in self.modes[0].warnings() if note.code in ("extrapolation", "unvaried_inputs")]
        return [*self.field.warnings, *placed]


def posterior_of(model: ModelLike, inputs: Inputs) -> Model | FieldModel:
    return FieldModel(model, inputs) if isinstance(model, FieldSurrogate) else Model(model, inputs)


def naming(posterior: Model | FieldModel) -> Model:
    """The part that knows the inputs' names, constants and runs."""
    return posterior.modes[0] if isinstance(posterior, FieldModel) else posterior
