"""The forms that the measurements' noise can take: constant or proportional, and correlated along a curve or not."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.numeric import Array
from .evidence import Evidence

# These two map each value that is tried to its prior probability. The plain value has more than half, so that it takes
# evidence to leave it. They and the limits below are tuning choices; benchmarks/measurements.py shows a change.
CONSTANT_SHARES = {1.0: 0.6, 0.3: 0.08, 0.03: 0.08, 1e-3: 0.08, 1e-6: 0.16}
CORRELATIONS = {0.0: 0.6} | dict.fromkeys((0.3, 0.5, 0.67, 0.79, 0.87, 0.92, 0.955, 0.98), 0.05)

MOST_NOISE_MODELS = 5  # that the likelihood averages over
LEAST_ODDS = 0.04  # of a noise model against the likeliest one, for it to be kept
_LEAST_LAG = 0.1  # in typical spacings, so that two readings at one position are not perfectly correlated
_LEAST_SHARE_SHOWN = 1e-5  # a constant part below this is only there to keep the variance positive


@dataclass(frozen=True)
class NoiseForm:
    """The form of one output's noise, apart from its size.

    A "typical" reading is one whose value is the root mean square of the ``fitted`` values.
    """

    constant_share: float = 1.0  # of a typical reading's variance; the rest is proportional to the value squared
    correlation: float = 0.0  # between neighbouring readings

    @property
    def log_prior(self) -> float:
        """The logarithm of the form's prior probability. A stated correlation that is off the grid counts as sure."""
        return float(np.log(CONSTANT_SHARES[self.constant_share] * CORRELATIONS.get(self.correlation, 1.0)))

    def variance_terms(self, fitted: Array) -> tuple[float, float]:
        """Return a and b such that a reading's variance, over a typical one's, is a + b × value²."""
        mean_square = float(np.mean(fitted**2) or 1)
        return self.constant_share, (1 - self.constant_share) / mean_square

    def relative_stds(self, fitted: Array) -> Array:
        """Return each reading's standard deviation, over a typical one's."""
        constant, relative = self.variance_terms(fitted)
        return np.sqrt(constant + relative * fitted**2)

    def describe(self, std: float, fitted: Array) -> str:
        """Return the noise in words, given a typical reading's standard deviation."""
        level = float(np.sqrt(np.mean(fitted**2))) or 1
        constant = std * np.sqrt(self.constant_share)
        share = std * np.sqrt(1 - self.constant_share) / level
        parts = []
        if self.constant_share > _LEAST_SHARE_SHOWN:
            parts.append(f"{constant:.2g}")
        if share:
            parts.append(f"{100 * share:.2g} % of the value")
        words = " and ".join(parts)
        if self.correlation:
            words += f", with a correlation of {self.correlation:.2g}"
        return words


NoiseModel = tuple[NoiseForm, ...]  # a form for each output whose noise is estimated


@dataclass(frozen=True)
class Series:
    """Some readings, each linked to the one before it on its curve.

    Their noise is autoregressive of order 1: two readings ``lag`` apart have the correlation ρ ** lag. A reading's
    *innovation* is the part of its noise that the reading before does not predict, scaled to unit variance.
    """

    previous: Array  # an index among these readings, which means nothing where the lag is infinite
    lags: Array  # in typical spacings; infinite for the first reading of a curve, and for a number

    @classmethod
    def of(cls, evidence: Evidence, rows: Array) -> "Series":
        """Link the readings that have the indices ``rows`` in the evidence."""
        positions = evidence.position[rows]
        experiments = evidence.experiment[rows]
        outputs = evidence.output[rows]
        order = np.lexsort([np.nan_to_num(positions), experiments, outputs])
        same_curve = (np.diff(experiments[order]) == 0) & (np.diff(outputs[order]) == 0)
        steps = np.diff(positions[order]) / evidence.spacings[outputs[order[1:]]]

        previous = np.arange(len(order))
        previous[order[1:]] = order[:-1]
        lags = np.full(len(order), np.inf)
        lags[order[1:]] = np.where(same_curve & np.isfinite(steps), np.maximum(steps, _LEAST_LAG), np.inf)
        return cls(previous, lags)

    @property
    def linked(self) -> Array:
        """A mask of the readings that have one before them on their curve."""
        return np.isfinite(self.lags)

    def whitened(self, A: Array, stds: Array, correlation: float) -> tuple[Array, Array]:
        """Return the innovations of each column of ``A`` (readings, k), and their standard deviations before scaling.

        ``stds`` are the readings' own standard deviations. This is the Prais-Winsten transform, for uneven steps.
        """
        with_previous = correlation**self.lags
        unpredicted = np.sqrt(1 - with_previous**2)
        scaled = A / stds[:, None]
        innovations = (scaled - with_previous[:, None] * scaled[self.previous]) / unpredicted[:, None]
        return innovations, stds * unpredicted


def likely_noise_models(probabilities: list[dict[NoiseForm, float]]) -> list[NoiseModel]:
    """Return the likeliest combinations of one form for each output, the best first, by a beam search.

    ``probabilities`` holds, for each output, the probability of each form.
    """
    beam: list[tuple[NoiseModel, float]] = [((), 1.0)]
    for options in probabilities:
        extended = []
        for model, probability in beam:
            for form, form_probability in options.items():
                extended.append(((*model, form), probability * form_probability))
        beam = sorted(extended, key=lambda pair: -pair[1])[:MOST_NOISE_MODELS]
    _, highest = beam[0]
    return [model for model, probability in beam if probability >= LEAST_ODDS * highest]


def adjacent_noise_models(model: NoiseModel) -> list[NoiseModel]:
    """Return the models in which one proportional noise of ``model`` has the next larger or smaller constant share."""
    shares = list(CONSTANT_SHARES)  # in falling order
    adjacent = []
    for k, form in enumerate(model):
        if form.constant_share == 1:
            continue
        place = shares.index(form.constant_share)
        neighbours = [shares[place - 1]]
        if place + 1 < len(shares):
            neighbours.append(shares[place + 1])
        for share in neighbours:
            forms = list(model)
            forms[k] = replace(form, constant_share=share)
            adjacent.append(tuple(forms))
    return adjacent
