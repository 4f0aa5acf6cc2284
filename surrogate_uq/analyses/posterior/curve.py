"""The posterior of a FieldSurrogate, whose output has a value at each of many positions.

Its coefficients are those of the principal modes, then three more. Each of the three multiplies a *profile*, which is a
size at every position: that of the residual which the modes leave out, that of the bias which the held-out curves show,
and that of the simulator's noise. ``protocol.Posterior`` says what each member is for.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Estimate
from ...inputs.joint import Inputs
from ...surrogates.common.runs import Runs
from ...surrogates.common.validation import Validation
from ...surrogates.field.estimator import FieldSurrogate
from .adapter import ModelLike
from .cells import Cells
from .draws import DRAWS, ErrorDraws, smooth_errors
from .number import LEAST_UNEXPLAINED, Model
from .protocol import Draws

T = TypeVar("T")

# The places of the profiles' coefficients, which follow the modes'.
_RESIDUAL = -3
_BIAS = -2
_NOISE = -1
_PROFILES = 3

_DRAWS = 24  # fewer than for a number, since each is a whole sample of curves
_PROFILE_POINTS = 16  # over which the minor modes' error is averaged
_SLOPE_POINTS = 256  # that give the centre and the spread of the laws, for the smooth part of the residual
# These two were chosen by trial; benchmarks/curves.py would show a change.
_MINOR = 0.01  # of the error: a mode with less has its error drawn with the residual
_LOG_SIZE_STD = 0.5  # the standard deviation of the logarithm of the residual's size, which a few runs usually set

_BLOCK = 2_000_000  # values expanded at once
_ALIGNED_BLOCK = 10 * _BLOCK  # an aligned curve is built whole before any position is read, so fewer blocks are faster
_CACHED = 200_000  # values worked on at once, so that they stay in the processor's cache
_LEAST_WIDTH = 8  # positions, which fill a line of that cache
_WORK = 400_000_000  # values expanded in all, unless the user asks for more
_FEWEST_CURVES = 512  # in a default sample
_MOST_CURVES = 2**14


class CurvePosterior:
    """A posterior with many positions, made of one posterior of a number for each principal mode.

    All the modes share their inputs and their runs, so the first one answers for those.
    """

    uncertain = True
    is_surrogate = True
    costly = False
    draws_hold_residual = True

    def __init__(self, field: FieldSurrogate, inputs: Inputs) -> None:
        require("estimators_" in vars(field), "the surrogate is not fitted; call its fit method first.")
        self.field = field
        self.modes = [Model(estimator, inputs) for estimator in field.estimators_]
        self.inputs = inputs.varying
        self.size = len(field.along_)  # the number of positions
        self.gaps = field.gaps_
        self.unsettled = field.unsettled_
        self.stated_bounds = field.bounds_
        self._first = self.modes[0]

        # The major modes get draws of their own.
        self._major = np.flatnonzero(field.error_shares_ > _MINOR)
        if field.modes_.own_end:  # the first coefficient then says where the curve ends, which no profile can move
            self._major = np.union1d(self._major, [0])
        noise = np.zeros(self.size) if field.noise_ is None else field.noise_
        bias = np.broadcast_to(field.validation_.bias, self.size)
        self._profiles = np.array([self._residual_profile(noise), bias, noise])

    def _residual_profile(self, noise: Array) -> Array:
        """Return the standard deviation at each position of the error that the major modes' draws leave out.

        That is the minor modes' error and what lies outside all the modes, less the ``noise``. Noise cannot be told
        from it to better than one part in the number of runs, so that much always stays.
        """
        validation = self.field.validation_
        minor_errors = np.array([estimator.trained_.validation.rmse for estimator in self.field.estimators_])
        minor_errors[self._major] = 0
        coefficients = self._mode_coefficients(self.inputs.sample(_PROFILE_POINTS, 0))
        stds = self.field.modes_.deviation(coefficients, minor_errors + np.zeros_like(coefficients))
        variance = np.mean(stds**2, axis=0) + validation.rest**2
        runs = len(validation.extremes)
        return np.sqrt(np.maximum(variance - noise**2, variance / runs))

    @property
    def _first_shape(self) -> Model:
        """The first principal mode proper. The coefficients that align the curves, if there are any, precede it."""
        return self.modes[self.field.modes_.offset]

    # The inputs

    def features(self, X: Array) -> Array:
        return self._first.features(X)

    def by_name(self, values: Iterable[tuple[str, T]], nil: T) -> dict[str, T]:
        return self._first.by_name(values, nil)

    def shares_by_name(self, shares: Sequence[Estimate], names: Sequence[str]) -> dict[str, Estimate]:
        return self._first.shares_by_name(shares, names)

    # The outputs

    @property
    def weights(self) -> Array:
        return self.field.weights_

    def _mode_coefficients(self, X: Array) -> Array:
        """Return the modes' predicted coefficients, shape (n, modes)."""
        return np.column_stack([mode(X) for mode in self.modes]) * self.field.gains_

    def coefficients(self, X: Array) -> Array:
        """Return the prediction's coefficients, shape (n, modes + 3). Those of the profiles are 0."""
        return np.pad(self._mode_coefficients(X), [(0, 0), (0, _PROFILES)])

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        """Return the prediction's coefficients, with a normal multiple of the residual's profile at each point."""
        coefficients = self.coefficients(X)
        coefficients[:, _RESIDUAL] = np.sqrt(self.scatter_share) * rng.standard_normal(len(X))
        return coefficients

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        """Yield the curves of coefficients (..., k), as consecutive blocks of shape (..., some positions)."""
        flat = coefficients.reshape(-1, coefficients.shape[-1])
        block = _BLOCK if self.field.modes_.alignment is None else _ALIGNED_BLOCK
        decoded_width = max(block // len(flat), 1)
        yielded_width = max(_CACHED // len(flat), _LEAST_WIDTH)
        for start in range(0, self.size, decoded_width):
            Y = self._decoded(flat, slice(start, start + decoded_width), ended)
            for first in range(0, Y.shape[1], yielded_width):
                yield Y[:, first : first + yielded_width].reshape(*coefficients.shape[:-1], -1)

    def _decoded(self, coefficients: Array, positions: slice, ended: float | None) -> Array:
        """Return the values (curves, positions) of coefficients (curves, k), with ``ended`` beyond a curve's end."""
        modes = self.field.modes_
        along = self.field.along_[positions]
        values = np.empty((len(coefficients), len(along)))
        built_length = len(modes.mean) if modes.alignment else len(along)
        curves_at_once = max(_CACHED // built_length, 1)
        for start in range(0, len(values), curves_at_once):
            rows = slice(start, start + curves_at_once)
            of_modes, of_profiles = np.hsplit(coefficients[rows], [-_PROFILES])
            Y = modes.decoded(of_modes, positions)
            if of_profiles.any():
                Y += of_profiles @ self._profiles[:, positions]
            if np.isfinite(self.stated_bounds).any():
                np.clip(Y, *self.stated_bounds, out=Y)
            if ended is not None and modes.own_end:
                Y[along > modes.ends(of_modes)[:, None]] = ended
            values[rows] = Y
        return values

    def chaos_variance(self) -> None:
        """Return None, since a curve's variance is always sampled."""
        return None

    # A stochastic simulator's noise

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        """Return the coefficients (n, k) of one run's noise. It grows and shrinks with the first mode's noise."""
        noise = np.zeros((len(X), len(self.modes) + _PROFILES))
        if self.field.noise_ is None:
            return noise
        noise[:, _NOISE] = rng.standard_normal(len(X))
        mode = self._first_shape
        if mode.noisy:
            noise[:, _NOISE] *= mode.noise_std(X) / mode.typical_noise
        return noise

    def noise_sizes(self, cases: int, rng: np.random.Generator) -> Array:
        return self._first.noise_sizes(cases, rng)

    # The surrogate's own error

    @property
    def relative_error(self) -> float:
        """The RMS error on held-out curves, noise apart, over their standard deviation. Both pool the positions."""
        unexplained = 1 - self.field.q2_ - self.field.noise_share_
        return float(np.sqrt(np.clip(np.nan_to_num(unexplained), LEAST_UNEXPLAINED, 1)))

    @property
    def error_shares(self) -> Array:
        return self.field.error_shares_

    @property
    def validation(self) -> Validation | None:
        return self._first.validation

    @cached_property
    def scatter_share(self) -> float:
        """The share of the error's variance that varies under these laws. Each mode counts by its error."""
        shares = [mode.scatter_share for mode in self.modes]
        return float(np.average(shares, weights=self.error_shares + 1e-12))

    def draws(self, rng: np.random.Generator) -> Draws:
        """Return plausible simulators, as a function from points (n, d) to coefficients (n, 1 + draws, k).

        Each has an error in every major mode, a residual that varies with the inputs, and a bias that does not.
        """
        # A number's draws are ordered by size, so the middles of equal strata of them span all the sizes.
        picked = np.linspace(1, DRAWS, 2 * _DRAWS + 1)[1::2].astype(int)
        mode_draws = {k: self.modes[k].draws(rng) for k in self._major}
        residuals = self._residual_draws(rng)
        biases = rng.standard_normal(_DRAWS)

        def at(X: Array) -> Array:
            drawn = np.repeat(self.coefficients(X)[:, None], 1 + _DRAWS, axis=1)
            for k, of_mode in mode_draws.items():
                values = of_mode(X)[..., 0]
                drawn[:, 1:, k] += values[:, picked] - values[:, :1]
            drawn[:, 1:, _RESIDUAL] = residuals(self.features(X))
            drawn[:, 1:, _BIAS] = biases
            return drawn

        return at

    def _residual_draws(self, rng: np.random.Generator) -> ErrorDraws:
        """Return a function from features to the residual's coefficient in each draw, shape (n, draws).

        The coefficient is normal in each Voronoi cell of the runs. Under narrow laws, a smooth part takes over.
        """
        assert self.fitted_runs is not None
        cells = Cells.around(self.fitted_runs.X, rng)
        local = rng.standard_normal((len(cells), _DRAWS))
        local += rng.standard_normal(_DRAWS) / np.sqrt(len(cells))  # its mean is known only as well as a sample's
        sizes = np.exp(_LOG_SIZE_STD * rng.standard_normal(_DRAWS))
        sample = self.features(self.inputs.sample(_SLOPE_POINTS, 0))
        smooth = smooth_errors(sample, self.scatter_share, _DRAWS, rng)
        return lambda features: sizes * (self.scatter_share * local[cells.of(features)] + smooth(features))

    def first_mode_interval(self, features: Array, level: float) -> tuple[Array, Array]:
        return self._first.first_mode_interval(features, level)

    def warnings(self) -> list[Note]:
        """Return the surrogate's own warnings, and those about how its runs cover these laws."""
        about_laws = [note for note in self._first.warnings() if note.code in ("extrapolation", "unvaried_inputs")]
        return [*self.field.warnings, *about_laws]

    # The runs

    @property
    def fitted_runs(self) -> Runs | None:
        return self._first.fitted_runs

    @property
    def design_points(self) -> Array | None:
        return self._first.design_points

    @property
    def beyond_runs(self) -> float | None:
        return self._first_shape.beyond_runs

    # The size of a sample

    @property
    def slowness(self) -> float:
        return self._first.slowness

    def affordable(self, most: int, calls: int = 1) -> int:
        """Return the power of 2 of points, up to ``most``, whose ``calls`` curves each expand in a few seconds."""
        most = min(most, _MOST_CURVES)
        within_work = 2 ** int(np.log2(_WORK / self.size / calls + 1))
        return int(np.clip(within_work, min(_FEWEST_CURVES, most), most))


def posterior_of(model: ModelLike, inputs: Inputs) -> Model | CurvePosterior:
    """Return the posterior of a model under these laws. Only a FieldSurrogate has a curve's."""
    if isinstance(model, FieldSurrogate):
        return CurvePosterior(model, inputs)
    return Model(model, inputs)
