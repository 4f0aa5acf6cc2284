"""What Sobol' indices and Shapley effects share: shares of the variance estimated from blocks of related points."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from ...core.notes import Note
from ...core.numeric import Array, spread, varies
from ...core.results import UNDEFINED, Estimate, around
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ..model import Model
from ..streams import REPLICATES, jackknife
from ..surrogate_error import SurrogateError, half_widths

_MOST_POINTS = 200_000  # held at once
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
    scheme: Scheme, evaluate: Callable[[Array], Array], d: int, n: int, chunk: int, rng: np.random.Generator
) -> Array:
    stream, total = normal_stream(2 * d, rng), np.zeros(())
    for start in range(0, n, chunk):
        Z = stream(min(chunk, n - start))
        Y = evaluate(scheme.points(Z[:, :d], Z[:, d:], rng).reshape(-1, d))
        total = total + scheme.sums(Y.reshape(scheme.blocks, len(Z), -1))
    return np.asarray(total)


def estimate_shares(
    model: Model, scheme: Scheme, n: int, rng: np.random.Generator, exact: Array | None, chunk: int | None = None
) -> tuple[list[Estimate], list[Note]]:
    """The shares with their intervals, and warnings. ``exact`` replaces the sampling when the shares are known."""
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
        if exact is None:
            replicate = partial(_totals, scheme, lambda X: standardised(model(X)), d, n // REPLICATES, chunk, rng)
            sums = np.array([replicate()[:, 0] for _ in range(REPLICATES)])
            values, sampling = jackknife(sums, _shares)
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
        if model.uncertain:
            error = SurrogateError(model, rng)
            size = int(np.clip(2 ** int(np.log2(_MOST_POINTS / scheme.blocks)), 256, 2048))
            with np.errstate(all="ignore"):
                figures = _shares(
                    _totals(scheme, lambda X: standardised(error.truths(X)), d, size, min(chunk, 256), rng)
                )
            sampling = np.hypot(sampling, np.nan_to_num(half_widths(figures), nan=1))
        if model.surrogate and not model.noisy:  # what the fit leaves unexplained may belong to any input
            sampling = np.hypot(sampling, np.nan_to_num(min(1 - model.surrogate.validation.q2, 1)) / max(d, 4) * 2)
    # A share lies in [0, 1]; an estimate that noise puts outside is brought back, and keeps its full interval.
    return [around(np.clip(value, 0, 1), max(half, _FINEST), 0, 1) for value, half in zip(values, sampling)], notes


def ranking_words(shares: dict[str, Estimate]) -> str:
    """The inputs that matter, as in "comes mostly from F (79 %) and E (13 %)"."""
    ranked = sorted(shares, key=lambda name: -shares[name].estimate)
    named = [name for k, name in enumerate(ranked[:4]) if k == 0 or shares[name].estimate >= 0.05]
    parts = [f"{name} ({100 * shares[name].estimate:.0f} %)" for name in named]
    lead = "comes mostly from" if sum(shares[name].estimate for name in named) > 0.6 else "is spread widely, led by"
    return f"{lead} " + " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
