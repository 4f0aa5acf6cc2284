"""What Sobol' indices and Shapley effects share: shares of the variance estimated from blocks of related points.

With many outputs, an input's overall share is its part of their weighted variances together: Σ w Vᵢ / Σ w V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array, spread, varies
from ...core.progress import tracked
from ...core.results import UNDEFINED, Band, Estimate
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ...surrogates.common.trained import NOTABLE_SHARE
from ..posterior.curve import FieldModel, naming
from ..posterior.gaps import Unknown
from ..posterior.number import NIL, Model
from ..posterior.protocol import Posterior, half_widths
from ..posterior.replicates import REPLICATES, jackknife

_MOST_POINTS = 200_000  # held at once
_ERROR_POINTS = 20_000
_ERROR_VALUES = 20_000_000  # over all the outputs, in one draw
_FINE_ENOUGH = 0.004  # a half-width
_COARSE = 0.1  # a sampling half-width
_FINEST = 1e-8  # no interval claims more than rounding and quadrature allow
_NIL = 1e-10  # of the largest variance: an output with less has no shares
CONSTANT = catalogue.SHARES_UNDEFINED()


class Scheme(Protocol):
    blocks: int  # calls per base point

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Shape (blocks, n, d), from two independent sets of n standard normal points."""

    def of_the_unexplained(self, shares: Array) -> Array:
        """How much of a residual that depends on every input that matters would go to each share."""

    def sums(self, Y: Array) -> Array:
        """From centred outputs (blocks, n, K): rows n, Σy and Σy², then each share's numerator."""


@dataclass(frozen=True)
class Shares:
    overall: list[Estimate]
    pointwise: list[Band]  # at each position of a curve; empty for a number
    warnings: list[Note]
    unexplained: Estimate = NIL  # the share of the variance that the surrogate does not predict

    def by_position(self, model: Model, labels: list[str], start: int = 0) -> dict[str, Band]:
        """The pointwise shares from ``start`` on, under these labels, with 0 for the constants."""
        bands = self.pointwise or [
            Band(np.array([s.estimate]), tuple(np.array(s.interval)[:, None])) for s in self.overall
        ]
        found = dict(zip(labels, bands[start:]))
        nil = Band.around(*np.zeros((2, len(bands[0].estimate))))
        return model.by_name(found.items(), nil) | found


def leading_sums(Y: Array) -> list[Array]:
    return [np.full(Y.shape[2], Y.shape[1]), Y.mean(axis=0).sum(axis=0), (Y**2).mean(axis=0).sum(axis=0)]


def _shares(sums: Array, weights: Array) -> Array:
    """From sums (rows, outputs, cases) to shares (rows − 3, places, cases). The first place is all outputs together."""
    variances, numerators = sums[2] - sums[1] ** 2 / sums[0], sums[3:]
    overall = (weights @ numerators / (weights @ variances))[:, None]
    if len(weights) == 1:
        return overall
    variances = np.where(variances > _NIL * variances.max(), variances, np.nan)
    return np.concatenate([overall, numerators / variances], axis=1)


class _Sampler:
    """Sums a scheme over streams of points, on outputs that are standardised alike throughout."""

    def __init__(self, posterior: Posterior, scheme: Scheme, chunk: int, rng: np.random.Generator) -> None:
        self.posterior, self.scheme, self.chunk, self.rng = posterior, scheme, chunk, rng
        self.centre, self.size = np.empty(0), 1.0
        self.extremes: list[Array] = []  # of the coefficients

    def sums(self, evaluate: Callable[[Array], Array], stream: Callable[[int], Array], n: int, chunk: int) -> Array:
        """Shape (rows, outputs, cases). ``evaluate`` gives coefficients (points, cases, k)."""
        total = np.zeros(())
        for start in range(0, n, chunk):
            first, second = np.hsplit(stream(min(chunk, n - start)), 2)
            coefficients = evaluate(self.scheme.points(first, second, self.rng).reshape(-1, first.shape[1]))
            self.extremes += [coefficients[:, 0].min(axis=0), coefficients[:, 0].max(axis=0)]
            total = total + self._of_chunk(coefficients, len(first))
        return np.asarray(total)

    def _of_chunk(self, coefficients: Array, n: int) -> Array:
        if not len(self.centre):
            first = np.hstack(list(self.posterior.expanded(coefficients[:512, 0])))
            self.centre, self.size = np.median(first, axis=0), float(spread(first)[varies(first)].max(initial=0)) or 1.0
        parts, done = [], 0
        for Y in self.posterior.expanded(coefficients):
            cases, count = Y.shape[1:]
            centred = (Y - self.centre[done : done + count]) / self.size
            sums = self.scheme.sums(centred.reshape(self.scheme.blocks, n, -1))
            parts.append(sums.reshape(-1, cases, count).transpose(0, 2, 1))
            done += count
        return np.concatenate(parts, axis=1)


def _error_sample_size(posterior: Model | FieldModel, scheme: Scheme) -> int:
    points = min(_ERROR_POINTS / naming(posterior).slowness, _ERROR_VALUES / len(posterior.weights) / 20)
    least = 128 if len(posterior.weights) == 1 else 32
    return int(np.clip(2 ** int(np.log2(points / scheme.blocks + 1)), least, 2048))


def _surrogate_error(posterior: Model | FieldModel, sampler: _Sampler, rng: np.random.Generator) -> Array:
    """Half-widths (shares, places), from the shares of plausible simulators."""
    n = _error_sample_size(posterior, sampler.scheme)
    draws, stream = posterior.draws(rng), normal_stream(2 * len(posterior.inputs), rng)
    sums = sampler.sums(draws, stream, n, min(sampler.chunk, 256))
    return np.nan_to_num(half_widths(_shares(sums, posterior.weights)), nan=1)


def _gap_reaches(unknown: Unknown, sampler: _Sampler, rng: np.random.Generator) -> tuple[Array, Array]:
    """How far below and above each share (shares, places) may lie, by what fills the gaps in the runs."""
    posterior = unknown.posterior
    fills = unknown.fills()

    def filled(X: Array) -> Array:
        return unknown.filled(X, posterior.coefficients(X), fills)

    n = _error_sample_size(posterior, sampler.scheme)
    sums = sampler.sums(filled, normal_stream(2 * len(posterior.inputs), rng), n, min(sampler.chunk, 256))
    shares = np.nan_to_num(_shares(sums, posterior.weights))
    return shares[..., 0] - shares.min(axis=-1), shares.max(axis=-1) - shares[..., 0]


def _sampled(
    posterior: Posterior, sampler: _Sampler, n: int, enough: float | None, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The shares and their sampling half-widths, each (shares, places); and each replicate's sums.

    The sample doubles up to ``n``, or until the overall half-widths are small ``enough``.
    """
    streams = [normal_stream(2 * len(posterior.inputs), rng) for _ in range(REPLICATES)]
    done, sums = 0, np.zeros(())
    while True:
        size = n // REPLICATES if enough is None else min(max(done, 128), n // REPLICATES - done)
        sums = sums + np.array(
            [
                sampler.sums(lambda X: posterior.coefficients(X)[:, None], stream, size, sampler.chunk)[..., 0]
                for stream in tracked("sensitivity sample", streams)
            ]
        )
        done += size
        values, sampling = jackknife(sums, lambda pooled: _shares(pooled, posterior.weights))
        if done >= n // REPLICATES or sampling[:, 0].max() <= (enough or 0):
            return values, sampling, sums


def estimate_shares(
    posterior: Model | FieldModel,
    scheme: Scheme,
    n: int,
    rng: np.random.Generator,
    exact: Array | None,
    chunk: int | None = None,
    adaptive: bool = False,
) -> Shares:
    """``exact`` replaces the sampling when the shares are known.

    If ``adaptive``, a surrogate's sample stops short of ``n`` once its error is small, or no more than the
    surrogate's own.
    """
    sampler = _Sampler(posterior, scheme, chunk or 2 ** int(np.log2(max(_MOST_POINTS // scheme.blocks, 1))), rng)
    is_surrogate, notes = naming(posterior).surrogate is not None, []
    with one_blas_thread(), np.errstate(all="ignore"):
        own = _surrogate_error(posterior, sampler, rng) if posterior.uncertain else np.zeros((1, 1))
        if exact is None:
            enough = max(own[:, 0].max(), _FINE_ENOUGH, min(0.3 * posterior.relative_error, 3 * _FINE_ENOUGH))
            values, sampling, sums = _sampled(posterior, sampler, n, enough if adaptive and is_surrogate else None, rng)
            if not varies(np.array(sampler.extremes)).any():
                undefined = [Band.around(*np.full((2, values.shape[1] - 1), np.nan))] * len(values)
                return Shares([UNDEFINED] * len(values), undefined, [CONSTANT, *posterior.warnings()])
            if not is_surrogate and n >= 1024 and not sums[:, 2].std() < 0.5 * sums[:, 2].mean():
                notes.append(catalogue.HEAVY_TAILED_SHARES())
        else:
            values, sampling = exact[:, None], np.zeros((len(exact), 1))
            posterior.coefficients(posterior.inputs.sample(1024, rng))  # only to notice extrapolation
    # More points are no cure for heavy tails, or for a surrogate whose own error is the larger.
    if sampling[:, 0].max() > max(_COARSE, own[:, 0].max()) and not notes:
        notes.append(catalogue.FEW_POINTS_FOR_SHARES(error=sampling[:, 0].max(), larger=16 * n))
    unexplained = posterior.relative_error**2 if is_surrogate else 0.0
    if isinstance(posterior, Model):  # a curve's unexplained part is its own at each position, and stays in the draws
        values = (1 - unexplained) * values + unexplained * scheme.of_the_unexplained(values[:, 0])[:, None]
    # That part may belong to any input.
    halves = np.maximum(np.sqrt(sampling**2 + own**2 + (2 * unexplained / max(len(posterior.inputs), 4)) ** 2), _FINEST)
    # A share lies in [0, 1]; an estimate that noise puts outside is brought back, and keeps its full interval.
    values = np.clip(values, 0, 1)
    lows = values - halves
    highs = values + halves
    if unknown := Unknown.of(posterior):
        with one_blas_thread(), np.errstate(all="ignore"):
            below, above = _gap_reaches(unknown, sampler, rng)
        lows -= below
        highs += above
        notes += unknown.notes
    lows, highs = np.clip([lows, highs], 0, 1)
    overall = [Estimate(value[0], (low[0], high[0])) for value, low, high in zip(values, lows, highs)]
    pointwise = [Band(value[1:], (low[1:], high[1:])) for value, low, high in zip(values, lows, highs)]
    return Shares(
        overall, pointwise if values.shape[1] > 1 else [], [*posterior.warnings(), *notes], _unexplained(posterior)
    )


def _unexplained(posterior: Model | FieldModel) -> Estimate:
    trained = naming(posterior).surrogate
    if trained is None:
        return NIL
    share = round(posterior.relative_error**2, 15)
    checked = trained.validation
    ratios = (1 - np.array(checked.q2_interval[::-1])) / (1 - checked.q2) if checked.q2 < 1 else np.ones(2)
    low, high = np.clip(share * ratios, 0, 1)
    return Estimate(share, (low, high))


def ranking_words(shares: dict[str, Estimate]) -> str:
    """The inputs that matter, as in "comes mostly from F (79 %) and E (13 %)"."""
    if all(np.isnan(share.estimate) for share in shares.values()):
        return "is nil, so no input has a share"
    ranked = sorted(shares, key=lambda name: -shares[name].estimate)
    named = [name for k, name in enumerate(ranked[:4]) if k == 0 or shares[name].estimate >= 0.05]
    parts = [f"{name} ({100 * shares[name].estimate:.0f} %)" for name in named]
    lead = "comes mostly from" if sum(shares[name].estimate for name in named) > 0.6 else "is spread widely, led by"
    return f"{lead} " + " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def unexplained_words(share: Estimate) -> str:
    if share.estimate < NOTABLE_SHARE:
        return ""
    return f" The surrogate leaves {100 * share.estimate:.0f} % of it unexplained."
