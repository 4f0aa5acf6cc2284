"""What Sobol' indices and Shapley effects share: shares of the variance estimated from blocks of related points."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...core.notes import Note
from ...core.numeric import Array, spread, varies
from ...core.progress import tracked
from ...core.results import UNDEFINED, Estimate, around
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ..model import Model
from ..streams import REPLICATES, jackknife
from ..surrogate_error import SurrogateError, half_widths

_MOST_POINTS = 200_000  # held at once
_ERROR_POINTS = 20_000
_FINE_ENOUGH = 0.004  # a half-width
_COARSE = 0.1  # a sampling half-width
_FINEST = 1e-8  # no interval claims more than rounding and quadrature allow
CONSTANT = Note("shares_undefined", "The output does not vary, so its shares of variance are undefined.")


class Scheme(Protocol):
    blocks: int  # calls per base point

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Shape (blocks, n, d), from two independent sets of n standard normal points."""

    def sums(self, Y: Array) -> Array:
        """From centred outputs (blocks, n, K): rows n, Σy and Σy², then each share's numerator."""


def _shares(sums: Array) -> Array:
    return sums[3:] / (sums[2] - sums[1] ** 2 / sums[0])


def leading_sums(Y: Array) -> list[Array]:
    return [np.full(Y.shape[2], Y.shape[1]), Y.mean(axis=0).sum(axis=0), (Y**2).mean(axis=0).sum(axis=0)]


def _totals(
    scheme: Scheme,
    evaluate: Callable[[Array], Array],
    stream: Callable[[int], Array],
    n: int,
    chunk: int,
    rng: np.random.Generator,
) -> Array:
    total = np.zeros(())
    for start in range(0, n, chunk):
        first, second = np.hsplit(stream(min(chunk, n - start)), 2)
        Y = evaluate(scheme.points(first, second, rng).reshape(-1, first.shape[1]))
        total = total + scheme.sums(Y.reshape(scheme.blocks, len(first), -1))
    return np.asarray(total)


def estimate_shares(
    model: Model,
    scheme: Scheme,
    n: int,
    rng: np.random.Generator,
    exact: Array | None,
    chunk: int | None = None,
    adaptive: bool = False,
) -> tuple[list[Estimate], list[Note]]:
    """The shares with their intervals, and warnings. ``exact`` replaces the sampling when the shares are known.

    If ``adaptive``, a surrogate's sample stops short of ``n`` once its error is small, or no more than the
    surrogate's own.
    """
    reference: list[float] = []  # the first chunk's centre and spread, used for all
    d, extremes = len(model.inputs), []
    chunk = chunk or 2 ** int(np.log2(max(_MOST_POINTS // scheme.blocks, 1)))

    def standardised(Y: Array) -> Array:
        if not reference:
            first = Y.reshape(len(Y), -1)[:, 0]
            reference.extend([np.median(first), spread(first)])
        extremes.extend([Y.min(), Y.max()])
        return (Y - reference[0]) / reference[1]

    with one_blas_thread():
        own = np.zeros(1)
        if model.uncertain:
            error, size = (
                SurrogateError(model, rng),
                int(np.clip(2 ** int(np.log2(_ERROR_POINTS / model.slowness / scheme.blocks)), 128, 2048)),
            )
            with np.errstate(all="ignore"):
                plausible = _totals(
                    scheme,
                    lambda X: standardised(error.truths(X)),
                    normal_stream(2 * d, rng),
                    size,
                    min(chunk, 256),
                    rng,
                )
                own = np.nan_to_num(half_widths(_shares(plausible)), nan=1)
            extremes.clear()
        if exact is None:
            streams, done, sums = [normal_stream(2 * d, rng) for _ in range(REPLICATES)], 0, np.zeros(())
            while done < n // REPLICATES:
                size = min(max(done, 128), n // REPLICATES - done) if adaptive and model.surrogate else n // REPLICATES
                sums = sums + np.array(
                    [
                        _totals(scheme, lambda X: standardised(model(X)), stream, size, chunk, rng)[:, 0]
                        for stream in tracked("sensitivity sample", streams)
                    ]
                )
                (values, sampling), done = jackknife(sums, _shares), done + size
                if sampling.max() <= max(own.max(), _FINE_ENOUGH, min(0.3 * model.relative_error, 3 * _FINE_ENOUGH)):
                    break
            if not varies(np.array(extremes)):
                return [UNDEFINED] * len(values), [CONSTANT, *model.warnings()]
        else:
            values, sampling = exact, np.zeros(len(exact))
            model(model.inputs.sample(1024, rng))  # only to notice extrapolation
        notes = model.warnings()
        if exact is None and not model.surrogate and not sums[:, 2].std() < 0.5 * sums[:, 2].mean() and n >= 1024:
            notes.append(
                Note(
                    "heavy_tails",
                    "A few extreme points dominate the variance, which may not exist. Do not rely on these shares; "
                    "raise n.",
                )
            )
        if np.max(sampling) > _COARSE:
            text = f"The sample is so small that a share may be off by {np.max(sampling):.2f} or more. Raise n."
            notes.append(Note("few_points", text))
        sampling = np.hypot(sampling, own)
        if model.surrogate and not model.noisy:  # what the fit leaves unexplained may belong to any input
            sampling = np.hypot(sampling, np.nan_to_num(min(1 - model.surrogate.validation.q2, 1)) / max(d, 4) * 2)
    # A share lies in [0, 1]; an estimate that noise puts outside is brought back, and keeps its full interval.
    return [around(np.clip(value, 0, 1), max(half, _FINEST), 0, 1) for value, half in zip(values, sampling)], notes


def ranking_words(shares: dict[str, Estimate]) -> str:
    """The inputs that matter, as in "comes mostly from F (79 %) and E (13 %)"."""
    if all(np.isnan(share.estimate) for share in shares.values()):
        return "is nil, so no input has a share"
    ranked = sorted(shares, key=lambda name: -shares[name].estimate)
    named = [name for k, name in enumerate(ranked[:4]) if k == 0 or shares[name].estimate >= 0.05]
    parts = [f"{name} ({100 * shares[name].estimate:.0f} %)" for name in named]
    lead = "comes mostly from" if sum(shares[name].estimate for name in named) > 0.6 else "is spread widely, led by"
    return f"{lead} " + " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
