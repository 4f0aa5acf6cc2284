"""Shares of the variance with their intervals, for Sobol' indices and Shapley effects alike.

Three errors are added in quadrature: that of the sample, that of the surrogate, and that of not knowing which inputs
the unexplained variance belongs to. The ends then move out to Manski's bounds, if runs crashed or were censored.

Arrays here have the shape (shares, places). The first place pools all the positions; a curve has one more for each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.progress import tracked
from ...core.results import UNDEFINED, Band, Estimate
from ...core.threads import one_blas_thread
from ..posterior.bounding import Widening
from ..posterior.gaps import GapSample
from ..posterior.intervals import half_widths
from ..posterior.number import NIL
from ..posterior.protocol import Posterior
from ..posterior.replicates import REPLICATES, jackknife
from .sampler import SUM_OF_SQUARES, Cases, Sampler, Scheme, shares_of

CONSTANT = catalogue.SHARES_UNDEFINED()

_MOST_POINTS = 200_000  # held at once
_FIRST_ROUND = 128  # base points in each replicate, when the sample may stop early
_EXTRAPOLATION_POINTS = 1024

# The smaller sample on which the plausible simulators are compared.
_ERROR_POINTS = 20_000
_ERROR_VALUES = 1_000_000  # points times positions
_MOST_ERROR_BASE = 2048  # base points
_LEAST_ERROR_BASE = 128
_LEAST_ERROR_BASE_OF_CURVE = 32
_ERROR_CHUNK = 256

# These were chosen by trial; benchmarks/intervals.py would show a change.
_FINE_ENOUGH = 0.004  # a sampling half-width at which a surrogate's sample stops
_ROUGH_ENOUGH = 3 * _FINE_ENOUGH  # and the one for the roughest surrogate
_OF_RELATIVE_ERROR = 0.3  # between those two, it is this share of the surrogate's relative error
_LEAST_CLAIMANTS = 4  # the unexplained variance is split among at least so many inputs

_COARSE = 0.1  # a sampling half-width that gets a warning
_FINEST = 1e-8  # no interval claims more than rounding and quadrature allow
_ENOUGH_TO_SETTLE = 1024  # base points, with which the replicates' variances should agree


@dataclass(frozen=True)
class Shares:
    """Shares of the variance, in the order that their scheme gives them."""

    overall: list[Estimate]
    pointwise: list[Band]  # at each position of a curve; empty for a number
    warnings: list[Note]
    unexplained: Estimate = NIL  # the share of the variance that the surrogate does not predict

    def by_position(self, posterior: Posterior, labels: list[str], start: int = 0) -> dict[str, Band]:
        """Return the pointwise shares from index ``start`` on, under these labels, with 0 for each constant input."""
        bands = self.pointwise or [_as_band(share) for share in self.overall]
        found = dict(zip(labels, bands[start:]))
        zeros = np.zeros(len(bands[0].estimate))
        # Labels that are no input's name, such as those of groups, come last.
        return posterior.by_name(found.items(), Band.around(zeros, zeros)) | found


def _as_band(share: Estimate) -> Band:
    """Return the share as that of a curve with one position."""
    low, high = share.interval
    return Band(np.array([share.estimate]), (np.array([low]), np.array([high])))


class _Sampled(NamedTuple):
    """Shares with their sampling error alone."""

    values: Array
    half_widths: Array
    heavy_tailed: bool = False  # whether the variance itself has failed to settle


def estimate_shares(
    posterior: Posterior,
    scheme: Scheme,
    n: int,
    rng: np.random.Generator,
    *,
    exact: Array | None = None,
    chunk: int | None = None,
    may_stop_early: bool = False,
) -> Shares:
    """Return the scheme's shares from ``n`` base points, or from their ``exact`` values if those are known.

    ``chunk`` is how many base points the scheme gets at once. With ``may_stop_early``, a surrogate's sample stops short
    of ``n`` once its error is small, or no more than the surrogate's own.
    """
    if chunk is None:
        chunk = 2 ** int(np.log2(max(_MOST_POINTS // scheme.blocks, 1)))
    sampler = Sampler(posterior, scheme, chunk, rng)
    with one_blas_thread(), np.errstate(all="ignore"):
        surrogate_halves = _surrogate_half_widths(sampler)
        if exact is not None:
            sampled = _Sampled(exact[:, None], np.zeros((len(exact), 1)))
            posterior.coefficients(posterior.inputs.sample(_EXTRAPOLATION_POINTS, rng))  # only to notice extrapolation
        else:
            tolerance = None
            if may_stop_early and posterior.is_surrogate:
                tolerance = _sampling_tolerance(posterior, surrogate_halves)
            sampled = _sampled_shares(sampler, n, tolerance)
            if not sampler.has_seen_variation():
                return _undefined_shares(posterior, *sampled.values.shape)
    notes = _sampling_notes(sampled, surrogate_halves, n)

    values, unexplained_half = _with_unexplained(posterior, scheme, sampled.values)
    halves = np.maximum(np.sqrt(sampled.half_widths**2 + surrogate_halves**2 + unexplained_half**2), _FINEST)
    # A share lies in [0, 1]. An estimate that noise puts outside is brought back, and keeps its full interval.
    values = np.clip(values, 0, 1)
    lows = values - halves
    highs = values + halves
    gap_sample = GapSample.of(posterior)
    if gap_sample:
        bounds = _manski_bounds(gap_sample, sampler)
        lows -= bounds.below
        highs += bounds.above
        notes += gap_sample.notes
    lows, highs = np.clip([lows, highs], 0, 1)

    overall = []
    pointwise = []
    for value, low, high in zip(values, lows, highs):
        overall.append(Estimate(value[0], (low[0], high[0])))
        if len(value) > 1:
            pointwise.append(Band(value[1:], (low[1:], high[1:])))
    return Shares(overall, pointwise, [*posterior.warnings(), *notes], _unexplained_share(posterior))


def _sampling_tolerance(posterior: Posterior, surrogate_halves: Array) -> float:
    """Return the sampling half-width that is not worth improving on, given the surrogate's own half-widths."""
    by_roughness = min(_OF_RELATIVE_ERROR * posterior.relative_error, _ROUGH_ENOUGH)
    return max(surrogate_halves[:, 0].max(), _FINE_ENOUGH, by_roughness)


def _sampled_shares(sampler: Sampler, n: int, tolerance: float | None) -> _Sampled:
    """Return the prediction's shares, with half-widths from the jackknife over independent streams of points.

    With a ``tolerance``, the sample doubles until the pooled shares' half-widths are within it, or it reaches ``n``.
    """
    posterior = sampler.posterior
    streams = [sampler.new_stream() for _ in range(REPLICATES)]
    most = n // REPLICATES
    done = 0
    sums = np.zeros(())  # (replicates, rows, positions)
    while done < most:
        size = most
        if tolerance is not None:
            size = min(max(done, _FIRST_ROUND), most - done)
        added = [sampler.prediction_sums(stream, size) for stream in tracked("sensitivity sample", streams)]
        sums = sums + np.array(added)
        done += size
        values, halves = jackknife(sums, lambda pooled: shares_of(pooled, posterior.weights))
        if tolerance is not None and halves[:, 0].max() <= tolerance:
            break
    squares = sums[:, SUM_OF_SQUARES]
    replicates_agree = squares.std() < 0.5 * squares.mean()
    heavy_tailed = not posterior.is_surrogate and n >= _ENOUGH_TO_SETTLE and not replicates_agree
    return _Sampled(values, halves, heavy_tailed)


def _sampling_notes(sampled: _Sampled, surrogate_halves: Array, n: int) -> list[Note]:
    """Return a warning if the sample is too small. More points are no cure for heavy tails or for a poor surrogate."""
    if sampled.heavy_tailed:
        return [catalogue.HEAVY_TAILED_SHARES()]
    widest = sampled.half_widths[:, 0].max()
    if widest > max(_COARSE, surrogate_halves[:, 0].max()):
        return [catalogue.FEW_POINTS_FOR_SHARES(error=widest, larger=16 * n)]
    return []


def _undefined_shares(posterior: Posterior, count: int, places: int) -> Shares:
    """Return ``count`` shares of an output that does not vary."""
    unknown = np.full(places - 1, np.nan)
    return Shares([UNDEFINED] * count, [Band.around(unknown, unknown)] * count, [CONSTANT, *posterior.warnings()])


def _surrogate_half_widths(sampler: Sampler) -> Array:
    """Return the half-widths that the shares of plausible simulators give. One that is undefined is 1."""
    posterior = sampler.posterior
    if not posterior.uncertain:
        return np.zeros((1, 1))
    shares = _shares_of_cases(sampler, posterior.draws(sampler.rng))
    return np.nan_to_num(half_widths(shares), nan=1)


def _manski_bounds(gap_sample: GapSample, sampler: Sampler) -> Widening:
    """Return how far each share moves when the outputs that the runs leave unknown are made low, average or high."""
    with one_blas_thread(), np.errstate(all="ignore"):
        fills = gap_sample.fills()
        shares = np.nan_to_num(_shares_of_cases(sampler, lambda X: gap_sample.filled(X, fills)))
        predicted = shares[..., 0]
        return Widening(below=predicted - shares.min(axis=-1), above=shares.max(axis=-1) - predicted)


def _shares_of_cases(sampler: Sampler, cases: Cases) -> Array:
    """Return the shares (shares, places, cases) of some variants of the prediction, all on the same small sample."""
    posterior = sampler.posterior
    positions = len(posterior.weights)
    points = min(_ERROR_POINTS / posterior.slowness, _ERROR_VALUES / positions)
    least = _LEAST_ERROR_BASE if positions == 1 else _LEAST_ERROR_BASE_OF_CURVE
    n = int(np.clip(2 ** int(np.log2(points / sampler.scheme.blocks + 1)), least, _MOST_ERROR_BASE))
    sums = sampler.sums(cases, sampler.new_stream(), n, min(sampler.chunk, _ERROR_CHUNK))
    return shares_of(sums, posterior.weights)


def _with_unexplained(posterior: Posterior, scheme: Scheme, shares: Array) -> tuple[Array, float]:
    """Return the prediction's ``shares`` as shares of the whole variance, and the half-width that this adds.

    A share u of the variance is unexplained, and the scheme guesses where it belongs. It may belong to any of the d
    inputs, so each interval allows for twice an equal part, 2 u / d.
    """
    unexplained = posterior.relative_error**2 if posterior.is_surrogate else 0.0
    if not posterior.draws_hold_residual:
        shares = (1 - unexplained) * shares + unexplained * scheme.of_the_unexplained(shares[:, 0])[:, None]
    return shares, 2 * unexplained / max(len(posterior.inputs), _LEAST_CLAIMANTS)


def _unexplained_share(posterior: Posterior) -> Estimate:
    """Return the share of the variance that a surrogate misses. In ratio, it is as uncertain as 1 − Q² is."""
    validation = posterior.validation
    if validation is None:
        return NIL
    share = round(posterior.relative_error**2, 15)  # so that an exact fit gives 0
    ratios = np.ones(2)
    if validation.q2 < 1:
        lowest_q2, highest_q2 = validation.q2_interval
        ratios = np.array([1 - highest_q2, 1 - lowest_q2]) / (1 - validation.q2)
    low, high = np.clip(share * ratios, 0, 1)
    return Estimate(share, (low, high))
