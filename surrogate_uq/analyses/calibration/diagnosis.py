"""What one output's residuals say of its noise: which form it has, and which readings are outliers.

Forms are compared by their restricted likelihood (REML; Patterson and Thompson 1971), for a model that is linearised
about the posterior. A reading far from the fit is an outlier if it looks like a slip of the instrument. If it looks
like an error of the model instead, it is kept.

An *innovation* is the part of a residual that the one before it on its curve does not predict, scaled by the noise.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from ...core.numeric import Array
from .evidence import LOGNORMAL, STUDENT, Evidence
from .noise import CONSTANT_SHARES, CORRELATIONS, NoiseForm, Series

RANK_TOLERANCE = 1e-8  # of the largest singular value, below which a direction is only rounding
_LEAST_FOR_KURTOSIS = 20  # readings, which Anscombe and Glynn's test needs

# These are tuning choices, with no derivation. benchmarks/measurements.py shows the effect of a change.
_FALSE_ALARM_RATE = 0.005  # the chance that sound readings have one that is taken for an outlier
_OUTLIER_PRIOR = 0.01  # the prior probability that any one reading is an outlier
_MOST_OUTLIERS = 0.1  # as a share of the readings
_ONE_SIDED_LEVEL = 0.01  # of the sign test
_HEAVY_TAIL_LEVEL = 0.001  # of the test of kurtosis
_LEAST_FREEDOM = 8  # degrees of freedom, for anything to be said of the noise's form


@dataclass(frozen=True)
class Diagnosis:
    """What one output's residuals say. ``outliers`` and ``model_errors`` are indices of readings in the evidence."""

    probabilities: dict[NoiseForm, float]
    std: float  # of a typical reading, under the likeliest form
    outliers: Array  # the readings to leave out
    model_errors: Array  # those that are as far off, but point to a fault of the model or of its law of noise

    @property
    def form(self) -> NoiseForm:
        """The likeliest form."""
        return max(self.probabilities, key=lambda form: self.probabilities[form])


def diagnose(
    evidence: Evidence, rows: Array, fitted: Array, directions: Array, correlation: float | None
) -> Diagnosis | None:
    """Diagnose the noise of the readings with the indices ``rows``. Return None if their residuals say too little.

    ``fitted`` (readings,) are the model's values, and ``directions`` (readings, k) are those in which the unknowns can
    move them. ``correlation`` is None unless it is known.
    """
    regression = _Regression(evidence, rows, fitted, directions)
    if regression.freedom < _LEAST_FREEDOM or not regression.residuals.any():
        return None
    forms = _candidate_forms(evidence, regression.series, correlation)

    best = max((regression.search(form) for form in forms), key=lambda search: search.log_posterior)
    far_off = np.array(sorted(best.far_off), int)
    is_model_error = _show_model_error(far_off, np.sign(regression.residuals), regression.series)
    # With heavy tails, the readings that are far off are no slips. Student's law expects them, and no other law does.
    if evidence.noise_law != STUDENT and _are_heavy_tailed(best.innovations):
        is_model_error[:] = True

    outliers = far_off[~is_model_error]
    if evidence.keep_wild or evidence.noise_law == STUDENT:
        outliers = np.empty(0, int)
    ignored = outliers
    if evidence.noise_law == STUDENT:  # it keeps every reading, but those far off would mislead the choice of form
        ignored = far_off

    fits = [regression.fit(form, ignored.tolist()) for form in forms]
    probabilities = special.softmax([fit.log_likelihood + form.log_prior for fit, form in zip(fits, forms)])
    return Diagnosis(
        probabilities=dict(zip(forms, probabilities.tolist())),
        std=fits[probabilities.argmax()].std,
        outliers=rows[outliers],
        model_errors=rows[far_off[is_model_error]],
    )


def _candidate_forms(evidence: Evidence, series: Series, correlation: float | None) -> list[NoiseForm]:
    """Return the forms of noise that these readings may have."""
    if correlation is not None:
        correlations = [correlation]
    elif series.linked.any():
        correlations = list(CORRELATIONS)
    else:
        correlations = [0.0]
    if evidence.noise_law == LOGNORMAL:  # the noise of a logarithm is constant
        shares = [1.0]
    else:
        shares = list(CONSTANT_SHARES)
    return [NoiseForm(*pair) for pair in product(shares, correlations)]


class _Fit(NamedTuple):
    """The regression under one form of noise, with some readings left out."""

    log_likelihood: float  # the restricted one, at the best size of the noise
    std: float  # that size
    gains: Array  # for each reading, what leaving it out would add to the log likelihood
    innovations: Array  # of the readings that are not left out


class _Search(NamedTuple):
    """The end of a search for outliers under one form of noise."""

    log_posterior: float  # of the form and these outliers together, up to a constant
    far_off: list[int]
    innovations: Array  # of the other readings


class _Regression:
    """Generalised least squares of some residuals on the directions in which the fit can move."""

    def __init__(self, evidence: Evidence, rows: Array, fitted: Array, directions: Array) -> None:
        self.series = Series.of(evidence, rows)
        self.values = evidence.values[rows]
        self.fitted = fitted[rows]
        self.residuals = self.values - self.fitted
        self.directions = linalg.orth(directions[rows], rcond=RANK_TOLERANCE)
        self.freedom = len(rows) - self.directions.shape[1]

    def search(self, form: NoiseForm) -> _Search:
        """Leave out the worst reading, one at a time, for as long as that gains more than chance would."""
        n = len(self.values)
        # A sound reading's gain is about half a χ² of one degree of freedom. This is Bonferroni's bound on n of them.
        least_gain = special.ndtri(_FALSE_ALARM_RATE / 2 / n) ** 2 / 2
        most = min(_MOST_OUTLIERS * n, self.freedom - _LEAST_FREEDOM)
        far_off: list[int] = []
        fit = self.fit(form, far_off)
        while fit.gains.max() > least_gain and len(far_off) < most:
            far_off.append(int(fit.gains.argmax()))
            fit = self.fit(form, far_off)
        # An outlier is uniform over the readings' range. √(2π) is the constant that ``fit`` omits for each reading.
        span = np.ptp(self.values) or 1.0
        log_outlier_density = np.log(_OUTLIER_PRIOR * np.sqrt(2 * np.pi) / span)
        log_posterior = fit.log_likelihood + form.log_prior + len(far_off) * log_outlier_density
        return _Search(log_posterior, far_off, fit.innovations)

    def fit(self, form: NoiseForm, left_out: list[int]) -> _Fit:
        """Fit the regression. A reading is left out by giving it a regressor of its own (the mean-shift model)."""
        stds = form.relative_stds(self.fitted)
        shifts = np.zeros((len(self.values), len(left_out)))
        shifts[left_out, range(len(left_out))] = 1
        columns = np.column_stack([self.directions, shifts, self.residuals])
        whitened, innovation_stds = self.series.whitened(columns, stds, form.correlation)

        Q, R = np.linalg.qr(whitened[:, :-1])
        response = whitened[:, -1]
        innovations = response - Q @ (Q.T @ response)
        sum_of_squares = max(innovations @ innovations, 1e-300)
        freedom = self.freedom - len(left_out)
        std = np.sqrt(sum_of_squares / freedom)

        # With covariance σ² V and regressors X, REML is −½ log|V| − ½ log|Xᵀ V⁻¹ X| − freedom × (log σ + ½).
        noise_term = np.log(innovation_stds).sum()
        regressor_term = np.log(np.abs(R.diagonal()) + 1e-300).sum()
        log_likelihood = -noise_term - regressor_term - freedom * (np.log(std) + 0.5)

        drops = self._drops_in_squares(form, stds, innovation_stds, Q, innovations)
        gains = -freedom / 2 * np.log1p(-np.minimum(drops / sum_of_squares, 1 - 1e-12))
        return _Fit(float(log_likelihood), float(std), gains, np.delete(innovations, left_out))

    def _drops_in_squares(
        self, form: NoiseForm, stds: Array, innovation_stds: Array, Q: Array, innovations: Array
    ) -> Array:
        """Return, for each reading, how far the sum of squares would fall if it were left out.

        A further whitened regressor v lowers it by (v · innovations)² / (|v|² − |Qᵀ v|²). For a shift in one reading, v
        has only two entries: at the reading's own innovation, and at that of the next reading on its curve.
        """
        previous = self.series.previous
        with_previous = form.correlation**self.series.lags
        own_entry = 1 / innovation_stds
        entry_of_previous = -with_previous / np.sqrt(1 - with_previous**2) / stds[previous]

        columns = np.column_stack([Q, innovations])
        products = own_entry[:, None] * columns  # row i is vᵢ times each column
        np.add.at(products, previous, entry_of_previous[:, None] * columns)
        squared_norms = own_entry**2
        np.add.at(squared_norms, previous, entry_of_previous**2)

        unexplained = squared_norms - np.sum(products[:, :-1] ** 2, axis=1)
        unexplained = np.maximum(unexplained, 1e-6 * squared_norms)  # it is 0 for a reading that is already left out
        return products[:, -1] ** 2 / unexplained


def _are_heavy_tailed(innovations: Array) -> bool:
    """Return whether the innovations have heavier tails than a normal law, by Anscombe and Glynn's test."""
    if len(innovations) < _LEAST_FOR_KURTOSIS:
        return False
    return bool(stats.kurtosistest(innovations, alternative="greater").pvalue < _HEAVY_TAIL_LEVEL)


def _show_model_error(far_off: Array, signs: Array, series: Series) -> Array:
    """Return, for each reading in ``far_off``, whether it shows an error of the model and not a slip of the instrument.

    Slips fall on either side of the fit, and singly. So all the readings are the model's errors if their ``signs`` are
    too one-sided for chance. Otherwise those are, that come three or more in a row on one side of a curve.
    """
    if len(far_off):
        above = int(np.sum(signs[far_off] > 0))
        if stats.binomtest(above, len(far_off)).pvalue < _ONE_SIDED_LEVEL:
            return np.ones(len(far_off), bool)
    sides = np.zeros(len(signs))
    sides[far_off] = signs[far_off]
    previous = series.previous
    repeats_previous = series.linked & (sides != 0) & (sides == sides[previous])
    thirds = np.flatnonzero(repeats_previous & repeats_previous[previous])  # two in a row may be chance
    seconds = previous[thirds]
    firsts = previous[seconds]
    return np.isin(far_off, [firsts, seconds, thirds])
