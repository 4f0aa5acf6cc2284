"""The measurements' noise: constant or proportional, correlated along a curve, and with a few wild readings.

Forms are compared by their restricted likelihood, on the residuals of a model that is linearised about the posterior.
The likely ones are then averaged over in the full likelihood.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from ...core.numeric import Array
from .evidence import LOGNORMAL, STUDENT, Evidence

# Each value of an aspect, with its prior probability. The plain value has more than half, so that it takes evidence to
# leave it. The first is the share of a typical reading's variance that is constant.
_CONSTANT_SHARES = {1.0: 0.6, 0.3: 0.08, 0.03: 0.08, 1e-3: 0.08, 1e-6: 0.16}
_CORRELATIONS = {0.0: 0.6} | dict.fromkeys((0.3, 0.5, 0.67, 0.79, 0.87, 0.92, 0.955, 0.98), 0.05)
_WILD_ODDS = 0.005  # that a set of sound readings has one taken for wild
_ONE_SIDED = 0.01  # the p-value of a sign test
_HEAVY_TAILED = 0.001  # and of Anscombe and Glynn's test of kurtosis
_LEAST_FOR_KURTOSIS = 20  # readings, which that test needs
_MOST_WILD = 0.1  # of the readings
_LEAST_FREEDOM = 8  # residuals, for anything to be said of their form
MOST_VARIANTS = 5
LEAST_LIKELY = 0.04  # of the likeliest variant's probability


@dataclass(frozen=True)
class Form:
    constant_share: float = 1.0
    correlation: float = 0.0  # between neighbouring readings

    def sizes(self, fitted: Array) -> Array:
        """Each reading's deviation, over a typical one's."""
        constant, relative = self.parts(fitted)
        return np.sqrt(constant + relative * fitted**2)

    def parts(self, fitted: Array) -> tuple[float, float]:
        """The a and b of a reading's variance a + b × value², over a typical reading's."""
        return self.constant_share, (1 - self.constant_share) / float(np.mean(fitted**2) or 1)

    def describe(self, std: float, fitted: Array) -> str:
        level = float(np.sqrt(np.mean(fitted**2)))
        constant, share = std * np.sqrt(self.constant_share), std * np.sqrt(1 - self.constant_share) / (level or 1)
        parts = [f"{constant:.2g}"] * (self.constant_share > 1e-5) + [f"{100 * share:.2g} % of the value"] * bool(share)
        return " and ".join(parts) + f", with a correlation of {self.correlation:.2g}" * bool(self.correlation)


Variant = tuple[Form, ...]  # a form for each output whose noise is unknown


@dataclass(frozen=True)
class Series:
    """Some readings, each with the one before it on its curve. The correlation falls exponentially with the gap."""

    previous: Array
    gaps: Array  # in typical spacings; infinite for the first of a curve

    @classmethod
    def of(cls, evidence: Evidence, rows: Array) -> "Series":
        positions, curves = evidence.positions[evidence.site[rows]], (evidence.experiment[rows], evidence.output[rows])
        order = np.lexsort([np.nan_to_num(positions), *curves])
        previous, gaps = np.arange(len(order)), np.full(len(order), np.inf)
        follows = (np.diff(curves[0][order]) == 0) & (np.diff(curves[1][order]) == 0)
        steps = np.diff(positions[order]) / evidence.spacings[curves[1][order[1:]]]
        previous[order[1:]] = order[:-1]
        # Readings at one position are not quite the same.
        gaps[order[1:]] = np.where(follows & np.isfinite(steps), np.maximum(steps, 0.1), np.inf)
        return cls(previous, gaps)

    def whitened(self, A: Array, sizes: Array, correlation: float) -> tuple[Array, Array]:
        """The innovations of the rows of ``A``, and the deviation by which each was divided."""
        memory = correlation**self.gaps
        scaled, kept = A / sizes[:, None], np.sqrt(1 - memory**2)
        return (scaled - memory[:, None] * scaled[self.previous]) / kept[:, None], sizes * kept


@dataclass(frozen=True)
class Verdict:
    """What one output's residuals say. ``wild`` are rows of the evidence."""

    probabilities: dict[Form, float]
    wild: Array
    std: float  # of a typical reading, under the likeliest form
    misfits: Array  # rows that are as far off as wild readings, but in a way that shows the model to be at fault

    @property
    def form(self) -> Form:
        return max(self.probabilities, key=self.probabilities.__getitem__)


class _Score(NamedTuple):
    value: float  # the restricted log likelihood
    std: float
    gains: Array  # what leaving each reading out would add to the value
    innovations: Array  # of the readings that are not left out


def log_prior(form: Form) -> float:
    return float(np.log(_CONSTANT_SHARES[form.constant_share] * _CORRELATIONS.get(form.correlation, 1.0)))


def judged(
    evidence: Evidence, rows: Array, fitted: Array, directions: Array, correlation: float | None
) -> Verdict | None:
    """``directions`` (readings, k) are those in which the fit can move. None if too few residuals are left.

    ``correlation`` is given if it is known.
    """
    series, directions = Series.of(evidence, rows), linalg.orth(directions[rows], rcond=1e-8)
    freedom, residuals = len(rows) - directions.shape[1], evidence.values[rows] - fitted[rows]
    if freedom < _LEAST_FREEDOM or not residuals.any():
        return None
    correlations = (
        [correlation] if correlation is not None else _CORRELATIONS if np.isfinite(series.gaps).any() else [0.0]
    )
    shares = [1.0] if evidence.noise_law == LOGNORMAL else _CONSTANT_SHARES
    forms = [Form(*pair) for pair in product(shares, correlations)]

    def score(form: Form, wild: list[int]) -> _Score:
        sizes, shifts = form.sizes(fitted[rows]), np.zeros((len(rows), len(wild)))
        shifts[wild, range(len(wild))] = 1
        A, scales = series.whitened(np.column_stack([directions, shifts, residuals]), sizes, form.correlation)
        Q, R = np.linalg.qr(A[:, :-1])
        left, count = A[:, -1] - Q @ (Q.T @ A[:, -1]), freedom - len(wild)
        squares = max(left @ left, 1e-300)
        # A shift in one reading moves its own innovation and the next one's.
        memory, own = form.correlation**series.gaps, 1 / scales
        passed = -memory / np.sqrt(1 - memory**2) / sizes[series.previous]
        B = np.column_stack([Q, left])
        products, lengths = own[:, None] * B, own**2
        np.add.at(products, series.previous, passed[:, None] * B)
        np.add.at(lengths, series.previous, passed**2)
        free = np.maximum(lengths - np.sum(products[:, :-1] ** 2, axis=1), 1e-6 * lengths)
        gains = -count / 2 * np.log1p(-np.minimum(products[:, -1] ** 2 / free / squares, 1 - 1e-12))
        std = np.sqrt(squares / count)
        value = -np.log(scales).sum() - np.log(np.abs(R.diagonal()) + 1e-300).sum() - count * (np.log(std) + 0.5)
        return _Score(float(value), float(std), gains, np.delete(left, wild))

    # Bonferroni's bound on the largest of the readings' own χ² gives the least gain that counts.
    price, span = special.ndtri(_WILD_ODDS / 2 / len(rows)) ** 2 / 2, np.ptp(evidence.values[rows]) or 1.0

    def with_wild(form: Form) -> tuple[float, list[int], Array]:
        wild: list[int] = []
        found = score(form, wild)
        most = min(_MOST_WILD * len(rows), freedom - _LEAST_FREEDOM)
        while found.gains.max() > price and len(wild) < most:
            wild.append(int(found.gains.argmax()))
            found = score(form, wild)
        # A wild reading may be anywhere in the readings' range, and one in a hundred is.
        value = found.value + log_prior(form) + len(wild) * np.log(0.01 * np.sqrt(2 * np.pi) / span)
        return value, wild, found.innovations

    _, outliers, others = max(map(with_wild, forms), key=lambda found: found[0])
    far_off = np.array(sorted(outliers), int)
    misfit = _show_model_error(far_off, np.sign(residuals), series) | _are_heavy_tailed(others)
    if evidence.noise_law == STUDENT:  # it keeps every reading, but those far off would mislead the choice of form
        ignored, wild = far_off, far_off[:0]
    else:
        ignored = wild = far_off[~misfit & (not evidence.keep_wild)]
    scores, stds = np.transpose([score(form, ignored.tolist())[:2] for form in forms])
    probabilities = special.softmax(scores + list(map(log_prior, forms)))
    std = float(stds[probabilities.argmax()])
    return Verdict(dict(zip(forms, probabilities.tolist())), rows[wild], std, rows[far_off[misfit]])


def _are_heavy_tailed(innovations: Array) -> bool:
    """If they still are without the farthest readings, those were only the end of a tail, and no slips."""
    if len(innovations) < _LEAST_FOR_KURTOSIS:
        return False
    return bool(stats.kurtosistest(innovations, alternative="greater").pvalue < _HEAVY_TAILED)


def _show_model_error(far_off: Array, signs: Array, series: Series) -> Array:
    """Which of the readings that are ``far_off`` are no slips of the instrument.

    Slips fall on either side, and singly. So all are kept if they are too one-sided for chance, and otherwise those
    that follow each other on one side of a curve.
    """
    if len(far_off) and stats.binomtest(int(np.sum(signs[far_off] > 0)), len(far_off)).pvalue < _ONE_SIDED:
        return np.ones(len(far_off), bool)
    sides = np.zeros(len(signs))
    sides[far_off] = signs[far_off]
    previous = series.previous
    follows = np.isfinite(series.gaps) & (sides != 0) & (sides == sides[previous])
    thirds = np.flatnonzero(follows & follows[previous])  # two in a row may be chance
    return np.isin(far_off, [thirds, previous[thirds], previous[previous[thirds]]])


def likely_variants(verdicts: list[Verdict | None], correlation: float) -> list[Variant]:
    """The likeliest combinations of one form for each output, the best first."""
    variants: list[tuple[Variant, float]] = [((), 1.0)]
    for verdict in verdicts:
        options = verdict.probabilities if verdict else {Form(1.0, correlation): 1.0}
        grown = [((*forms, form), p * own) for forms, p in variants for form, own in options.items()]
        variants = sorted(grown, key=lambda pair: -pair[1])[:MOST_VARIANTS]
    return [forms for forms, p in variants if p >= LEAST_LIKELY * variants[0][1]]


def adjacent_variants(forms: Variant) -> list[Variant]:
    """Those in which one output's proportional noise has the next larger or smaller constant share."""
    shares = list(_CONSTANT_SHARES)
    variants = []
    for k, form in enumerate(forms):
        place = shares.index(form.constant_share)
        if form.constant_share < 1:
            for share in [shares[place - 1], *shares[place + 1 : place + 2]]:
                variants.append((*forms[:k], replace(form, constant_share=share), *forms[k + 1 :]))
    return variants
