"""Fitting the emulator, so that it is best for the runs that come close to the measurements.

A *run* is one call of the simulator, and a *site* one value that was measured of it. The outputs at the sites, over the
measurements' noise, are reduced to a few *modes* (principal components), and each mode's *coefficient* is kriged.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array, varies
from ...surrogates.common.fits import Fit, Member
from ...surrogates.common.runs import Runs
from ...surrogates.common.scales import InputScale, OutputScale, worth_a_log
from ...surrogates.common.validation import log_losses
from ...surrogates.kriging.gradients import gradient_processes
from ...surrogates.kriging.partition import partition
from ...surrogates.kriging.process import GaussianProcess
from ...surrogates.kriging.regimes import two_regimes
from ...surrogates.kriging.search import Choices, Search, View
from .emulator import Emulator, TrustRegion

# These bound the time of a fit.
_MOST_MODES = 24
_MOST_RUNS = 400

# These are tuning choices, with no derivation. benchmarks/calibration.py shows the effect of a change.
_NEAR = 10.0  # in units of the noise: a run whose distance is within this counts as near the measurements
_TRUNCATION = 0.03  # in those units: the RMS size of all that the modes may leave out
_SMALL_ERROR = 0.03  # in those units: a leave-one-out error that derivatives need not reduce
_NUGGET_SHARE = 0.01  # of its distance beyond the near runs: how roughly a far run need be matched
_SMOOTH = 0.002  # the 1 − Q² under which no jump is looked for
_REGIME_FACTOR = 1.5  # on the standard deviation of a fit in two regimes, whose few runs were picked for fitting it
_MOST_INFLATION = 4  # of a standard deviation, by either of the two corrections in ``_std_factor``
_REGION_RUNS = 8  # for each input: the fewest runs that set a trust region
_SEARCH_TOLERANCE = 0.1  # of the search for a process's hyperparameters
_LONGEST_START = 100  # the longest length scale that this search takes over from an earlier fit


def fit_emulator(
    X: Array,
    Y: Array,
    noise: Array,
    distances: Array,
    errors: Array,
    earlier: Emulator | None,
    local: bool = False,
    gradients: Array | None = None,
) -> Emulator:
    """Return an emulator of the runs ``X`` (n, d) and ``Y`` (n, sites).

    Parameters
    ----------
    noise : array (sites,)
        The standard deviation of the measurements at each site.
    distances : array (n,)
        How much worse than the best run each one fits the measurements, in units of the noise.
    errors : array (n, parts, sites)
        The independent parts of each run's own error. A true run has none, but a surrogate's prediction has.
    earlier : Emulator or None
        Its hyperparameters are one start for the search.
    local : bool
        Fit only the closest runs, and keep to a trust region around them.
    gradients : array (n, d, sites), optional
        The derivatives of ``Y``, NaN where they are unknown.
    """
    rows = np.argsort(distances)[:_MOST_RUNS]
    region = None
    if local:
        rows = rows[: max(_REGION_RUNS * X.shape[1], np.sum(distances < _NEAR))]
        region = TrustRegion.around(X[rows])
        X = region.coordinates(X)
        # These two are in other coordinates.
        earlier = None
        gradients = None
    X = X[rows]
    nearness = _Nearness.of(distances[rows], X.shape[1])
    components = _principal_components(Y[rows], errors[rows], noise, nearness.weights)

    runs_by_mode = []
    for values in components.coefficients.T:
        tilt = 0.0 if varies(values) else 1e-12  # kriging cannot be fitted to a constant
        runs_by_mode.append(Runs(X, values + tilt * np.arange(len(X)), nearness.nuggets))
    gradients_by_mode = None
    if gradients is not None:
        gradients_by_mode = [gradients[rows] / noise @ axis for axis in components.axes]
    processes, std_factors = _fit_coefficients(runs_by_mode, gradients_by_mode, nearness, earlier, local)

    return Emulator(
        centre=components.centre,
        modes=components.axes * noise,
        truncation_stds=components.truncation_stds,
        processes=processes,
        std_factors=np.array(std_factors),
        inherited_stds=components.inherited_stds,
        region=region,
    )


@dataclass(frozen=True)
class _Nearness:
    """How much each run counts, by its distance from the measurements. The arrays have shape (n,)."""

    is_near: Array
    weights: Array  # from 1 for the best run down towards 0
    nuggets: Array | None  # the standard deviation to which each run is matched; None if all are matched exactly

    @classmethod
    def of(cls, distances: Array, d: int) -> "_Nearness":
        """Weigh runs of ``d`` inputs by their sorted ``distances``. The best 2 d + 5 are near, however far they are."""
        last_needed = min(2 * d + 4, len(distances) - 1)
        radius = max(_NEAR, distances[last_needed])
        weights = 1 / (1 + (distances / radius) ** 2)
        nuggets = _NUGGET_SHARE * np.maximum(distances - radius, 0)
        return cls(distances <= radius, weights, nuggets if nuggets.any() else None)


class _Components(NamedTuple):
    """The outputs as ``centre + (coefficients @ axes) * noise``, and the errors of that form."""

    centre: Array  # (sites,)
    axes: Array  # (modes, sites), orthonormal
    coefficients: Array  # (n, modes)
    truncation_stds: Array  # (sites,): what the modes leave out, of the outputs and of their own errors
    inherited_stds: Array  # (modes,): the part of the runs' own errors that lies along each mode


def _principal_components(Y: Array, errors: Array, noise: Array, weights: Array) -> _Components:
    """Return the leading principal components of the outputs over their noise, with the runs weighted."""
    total = weights.sum()
    centre = weights @ Y / total
    scaled = (Y - centre) / noise
    _, singular_values, axes = np.linalg.svd(scaled * np.sqrt(weights / total)[:, None], full_matrices=False)
    trailing_variances = np.cumsum(singular_values[::-1] ** 2)
    count = np.clip(np.sum(trailing_variances > _TRUNCATION**2), 1, _MOST_MODES)
    axes = axes[:count]
    coefficients = scaled @ axes.T

    errors = errors / noise
    errors_along_axes = errors @ axes.T
    inherited_stds = np.sqrt(weights @ np.sum(errors_along_axes**2, axis=1) / total)
    squares_left = (scaled - coefficients @ axes) ** 2 + np.sum((errors - errors_along_axes @ axes) ** 2, axis=1)
    truncation_stds = np.sqrt(weights @ squares_left / total) * noise
    return _Components(centre, axes, coefficients, truncation_stds, inherited_stds)


class _Regimes(NamedTuple):
    """A split of the runs between the two sides of a jump."""

    in_second: Array  # (n,): whether each run is on the second side
    relevance: Array  # (d,): how much each input matters


class _Candidate(NamedTuple):
    """A fit of one coefficient, with its leave-one-out residuals and their predicted standard deviations."""

    fit: Fit
    residuals: Array
    stds: Array


def _fit_coefficients(
    runs_by_mode: list[Runs],
    gradients_by_mode: list[Array] | None,
    nearness: _Nearness,
    earlier: Emulator | None,
    local: bool,
) -> tuple[list[Fit], list[float]]:
    """Return a fit of each mode's coefficient, and the factors that correct their standard deviations.

    The first mode decides for all whether the output jumps. The first two choose between plain and logarithmic inputs,
    and the others take the first one's choice.
    """
    weights = nearness.weights
    X = runs_by_mode[0].X
    scales = [InputScale.standardising(X)]
    if worth_a_log(X).any():
        scales.append(InputScale.standardising(X, worth_a_log(X)))
    trend = "linear" if local else "constant"

    regimes = None
    fits: list[Fit] = []
    std_factors = []
    for k, runs in enumerate(runs_by_mode):
        start = None
        if earlier is not None and k < len(earlier.processes):
            start = earlier.processes[k]
        process = _fit_process(runs, weights, scales, start, trend)
        if k == 0:
            first_scale = process.scale
            if not local and process.leave_one_out_error() > _SMOOTH:
                regimes = _helpful_regimes(process, runs, nearness)
        else:
            scales = [first_scale]

        if regimes is not None:
            fits.append(_fit_in_two_regimes(runs, weights, scales, regimes))
            std_factors.append(_REGIME_FACTOR)
            continue
        candidates = [_Candidate(process, *process.solution.leave_one_out())]
        if gradients_by_mode is not None:
            mean_square = np.average(process.leave_one_out_residuals() ** 2, weights=weights)
            if mean_square > _SMALL_ERROR**2:
                candidates += _gradient_enhanced(runs, gradients_by_mode[k])
        best = min(candidates, key=lambda candidate: weights @ log_losses(candidate.residuals, candidate.stds))
        fits.append(best.fit)
        std_factors.append(_std_factor(best, weights, X.shape[1]))
    return fits, std_factors


def _std_factor(candidate: _Candidate, weights: Array, d: int) -> float:
    """Return by how much a fit's standard deviations must grow to match its errors near the measurements."""
    understatement = np.sqrt(np.average((candidate.residuals / candidate.stds) ** 2, weights=weights))
    # Leave-one-out residuals are too small, because p hyperparameters were fitted to them: a length for each input, a
    # variance and a level. As in generalised cross-validation, true errors are larger by n / (n − p).
    n = len(weights)
    optimism = n / max(n - d - 2, 1)
    return np.clip(understatement, 1, _MOST_INFLATION) * min(optimism, _MOST_INFLATION)


def _gradient_enhanced(runs: Runs, gradients: Array) -> list[_Candidate]:
    """Return processes that are also fitted to the derivatives ``gradients`` (n, d), if any of those is known.

    Derivatives that are wrong need no screening: their process then predicts worse than the plain one.
    """
    if not np.isfinite(gradients).any():
        return []
    runs = replace(runs, gradients=gradients)
    candidates = []
    for found in gradient_processes(runs):
        if not found.output.log_sign:
            process = found.conditioned_on(runs)
            candidates.append(_Candidate(process, *process.leave_one_out()))
    return candidates


def _fit_process(
    runs: Runs, weights: Array, scales: list[InputScale], earlier: Fit | None, trend: str = "constant"
) -> GaussianProcess:
    """Return the process with the least weighted leave-one-out loss, from a short search.

    It tries a Matérn kernel on each of the input ``scales``, a Gaussian kernel, and the ``earlier`` hyperparameters.
    """

    def loss(view: View, process: GaussianProcess) -> float:
        return float(weights @ log_losses(*process.solution.leave_one_out()))

    search = Search(loss, tolerance=_SEARCH_TOLERANCE)
    output_scale = OutputScale.standardising(runs.y)
    for scale in scales:
        view = View(runs, scale, output_scale)
        search.attempt(view, trend, search.guess(view, "matern52"))
    search.descend(Choices(kernels=["gaussian"]))
    if isinstance(earlier, GaussianProcess) and earlier.hyper.kernel == "gaussian":
        start = replace(earlier.hyper, lengths=np.minimum(earlier.hyper.lengths, _LONGEST_START))
        search.attempt(search.best.view, "constant", start)
    return search.best.process


def _helpful_regimes(whole: GaussianProcess, runs: Runs, nearness: _Nearness) -> _Regimes | None:
    """Return a split of the runs at a jump, if it predicts the near runs clearly better than the ``whole`` process.

    The test is needed because a steep slope can look like a jump.
    """
    split = partition(Runs(runs.X, runs.y))
    if split is None:
        return None
    regimes = _Regimes(*split)
    residuals = np.empty(len(runs))
    for side in (regimes.in_second, ~regimes.in_second):
        process = _fit_process(runs[side], nearness.weights[side], [whole.scale], None)
        residuals[side] = process.leave_one_out_residuals()
    split_error = np.linalg.norm(residuals[nearness.is_near])
    whole_error = np.linalg.norm(whole.leave_one_out_residuals()[nearness.is_near])
    if _REGIME_FACTOR * split_error < whole_error:
        return regimes
    return None


def _fit_in_two_regimes(runs: Runs, weights: Array, scales: list[InputScale], regimes: _Regimes) -> Fit:
    """Return a fit that has a process for each side of the jump."""
    weight_at = {bytes(x): weight for x, weight in zip(runs.X, weights)}

    def fit_side(side: Runs) -> Member:
        side_weights = np.array([weight_at[bytes(x)] for x in side.X])
        process = _fit_process(side, side_weights, scales, None)
        return Member(process, process.conditioned_on)

    return two_regimes(runs, regimes.in_second, regimes.relevance, fit_side).fit
