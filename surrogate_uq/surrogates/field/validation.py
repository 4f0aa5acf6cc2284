"""Validating a surrogate of curves, from the held-out predictions of the surrogates of their modes.

Curves have shape (n, m), with a column for each position, and are NaN beyond their own ends. A curve's *code* is its
alignment's moves, if any, followed by the coefficients of its principal modes. A *score* is a residual in units of the
predicted standard deviation. The runs of the *design* are a sample of the inputs' distributions; any others were placed
by an adaptive step.
"""

from dataclasses import dataclass

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array
from ..common.validation import LEAST_RUNS_TO_VALIDATE, Validation
from .curves import extremes
from .design_summary import DesignSummary
from .modes import Modes

# The levels at which the scores' quantiles are kept, which crowd towards 1. Saved surrogates rely on them.
_LEVELS = np.concatenate([np.linspace(0, 0.98, 50), 1 - np.geomspace(0.015, 1e-4, 20)])
_MOST_POSITIONS = 2000  # whose scores are pooled for those quantiles
_SHOWN_CURVES = 12
_LEAST_CURVES_FOR_BIAS = 3  # at a position, for their mean residual to tell anything
_TINY = 1e-300  # keeps a divisor from being 0


@stored_as("curve-validation")
@dataclass(frozen=True)
class CurveValidation:
    """What held-out curves say of a surrogate, without the curves themselves, which may be too large to keep."""

    q2: float  # pooled over the positions
    rest: Array  # (m,): the standard deviation of what the modes leave out
    factors: Array  # (m,): these multiply the standard deviation, so that the scores at each position have an RMS of 1
    quantiles: Array  # of the absolute scores, at _LEVELS; infinite if too few curves were held out
    observed: Array  # (3, m): the best, the median and the worst predicted of the held-out curves
    predicted: Array  # (3, m): their predictions
    shown: Array  # the first few curves, for plots
    extremes: Array  # (n, 2): each run's lowest and highest value
    bias: Array | float = 0.0  # (m,): the size of the mean residual, beyond chance; a scale or an alignment leaves one
    errors: Array | None = None  # (m,): the RMS of the residuals
    largest: Array | None = None  # each held-out curve's largest absolute score
    design: DesignSummary | None = None

    @property
    def is_calibrated(self) -> bool:
        """Whether enough curves were held out to give intervals."""
        return bool(np.isfinite(self.quantiles[0]))

    def pointwise_factor(self, level: float) -> float:
        """Return the half-width, in standard deviations, that holds a curve at one position with this probability."""
        return float(np.interp(level, _LEVELS, self.quantiles))


class _HeldOut:
    """The held-out curves, and averages over those of them that have not ended at each position."""

    def __init__(self, Y: Array, validation: Validation) -> None:
        self.curves = Y[validation.rows]
        self.weights = validation.weights  # (n,): of each curve, in an average over the inputs' distributions
        self.present = np.isfinite(self.curves)  # (n, m)
        self.masses = self.present * self.weights[:, None]  # (n, m): the weights, but 0 beyond a curve's end
        self.in_design = np.isin(validation.rows, validation.of_design.rows)  # (n,)
        self.design_size = self.in_design.sum()
        self.counts = np.maximum(self.present[self.in_design].sum(axis=0), 1)  # (m,): the design's curves, at least 1

    def mean(self, values: Array) -> Array:
        """Return the weighted mean at each position of ``values``, shape (n, m)."""
        return np.sum(self.masses * np.where(self.present, values, 0), axis=0) / (self.masses.sum(axis=0) + _TINY)


def validate_curves(
    Y: Array, codes: Array, modes: Modes, by_mode: list[Validation], gains: Array, along: Array, weights: Array
) -> CurveValidation:
    """Validate the surrogate of the curves ``Y``, whose true codes are ``codes``.

    ``by_mode`` holds the validation of each fitted number of the code, all on the same folds, and ``gains`` the factor
    on its predictions. ``along`` are the positions, and ``weights`` what each of them stands for.
    """
    rows = by_mode[0].rows
    if len(rows) < LEAST_RUNS_TO_VALIDATE:
        return _unvalidated(Y)
    held_out = _HeldOut(Y, by_mode[0])
    observed = held_out.curves
    count = len(by_mode)
    predicted_codes = np.column_stack([mode.predicted for mode in by_mode]) * gains
    code_stds = np.column_stack([mode.std * mode.std_factor for mode in by_mode])
    true_codes = codes[rows, :count].copy()
    _project_on_other_folds([predicted_codes, true_codes], codes[:, :count], modes, by_mode[0])

    # The truncation error, with the degrees of freedom that the mean and the modes have used.
    freedom = max(len(Y) - count - 1, 1)
    rest = np.sqrt(held_out.mean((observed - modes.decoded(true_codes)) ** 2) * len(Y) / freedom)
    residuals = np.where(held_out.present, observed - modes.decoded(predicted_codes), 0)
    mean_squares = held_out.mean(residuals**2)

    scores = np.abs(residuals) / np.hypot(modes.deviation(predicted_codes, code_stds), rest + _TINY)
    factors = _calibration_factors(scores, held_out)
    scores = scores[held_out.in_design] / factors

    q2, curve_errors = _pooled_q2(residuals, held_out, weights)
    examples = np.argsort(curve_errors)[[0, len(rows) // 2, -1]]  # the best, the median and the worst
    example_codes = predicted_codes[examples]
    return CurveValidation(
        q2=q2,
        rest=rest,
        factors=factors,
        quantiles=_score_quantiles(scores, held_out),
        observed=observed[examples],
        predicted=modes.cut_at_ends(modes.decoded(example_codes), example_codes, along),
        shown=Y[:_SHOWN_CURVES].copy(),
        extremes=extremes(Y),
        bias=_bias(residuals, mean_squares, held_out),
        errors=np.sqrt(mean_squares),
        largest=scores.max(axis=1),
        design=DesignSummary.of(observed[held_out.in_design]),
    )


def _unvalidated(Y: Array) -> CurveValidation:
    """Return what stands for a validation when the curves are too few to hold any out."""
    return CurveValidation(
        q2=np.nan,
        rest=np.zeros(Y.shape[1]),
        factors=np.ones(Y.shape[1]),
        quantiles=np.full(len(_LEVELS), np.inf),
        observed=Y[:0],
        predicted=Y[:0],
        shown=Y[:_SHOWN_CURVES].copy(),
        extremes=extremes(Y),
    )


def _project_on_other_folds(held_out_codes: list[Array], codes: Array, modes: Modes, validation: Validation) -> None:
    """Project each fold's rows of the ``held_out_codes``, in place, on the space that the other runs' curves span.

    The modes were found from all the curves, whose ``codes`` these are. Without this, a held-out curve would be
    predicted with a shape that only it has.
    """
    offset = modes.offset
    norms = np.linalg.norm(modes.shapes, axis=1) + _TINY
    coordinates = codes[:, offset:] * norms  # along shapes of unit length
    for fold in np.unique(validation.folds):
        held = validation.folds == fold
        others = np.delete(coordinates, validation.rows[held], axis=0)
        rank = max(len(others) - 1, 1)
        axes = np.linalg.svd(others - others.mean(axis=0), full_matrices=False).Vh[:rank]
        for values in held_out_codes:
            values[held, offset:] = values[held, offset:] * norms @ axes.T @ axes / norms


def _bias(residuals: Array, mean_squares: Array, held_out: _HeldOut) -> Array:
    """Return the size of the mean residual at each position, after its square has lost its own sampling variance."""
    means = held_out.mean(residuals)
    sampling_variance = (mean_squares - means**2) / held_out.counts
    bias = np.sqrt(np.maximum(means**2 - sampling_variance, 0))
    return np.where(held_out.counts >= _LEAST_CURVES_FOR_BIAS, bias, 0.0)


def _calibration_factors(scores: Array, held_out: _HeldOut) -> Array:
    """Return the RMS of the scores at each position, shrunk towards their RMS over all the positions.

    A position's own scores count for a half if every curve reaches it, and for less if fewer do.
    """
    own_shares = held_out.counts / (held_out.counts + held_out.design_size)
    pooled = np.sum(held_out.masses * scores**2) / held_out.masses.sum()
    return np.sqrt(own_shares * held_out.mean(scores**2) + (1 - own_shares) * pooled) + _TINY


def _score_quantiles(scores: Array, held_out: _HeldOut) -> Array:
    """Return the quantiles at ``_LEVELS`` of the design's absolute ``scores``, pooled over the positions."""
    thinned = slice(None, None, scores.shape[1] // _MOST_POSITIONS + 1)
    present = held_out.present[held_out.in_design][:, thinned]
    # Conformal prediction raises a level by 1 + 1/n for n scores. Here each curve gives many, though correlated ones,
    # and the root of that factor is used. It is a heuristic; the coverage in benchmarks/curves.py would show a change.
    levels = np.minimum(_LEVELS * (1 + 1 / held_out.design_size) ** 0.5, 1)
    return np.quantile(scores[:, thinned][present], levels)


def _pooled_q2(residuals: Array, held_out: _HeldOut, weights: Array) -> tuple[float, Array]:
    """Return Q² over all the positions, which have these ``weights``, and each held-out curve's squared error."""
    observed = held_out.curves
    unit = np.ptp(observed[held_out.present]) or 1.0  # so that squares cannot overflow
    curve_errors = (residuals / unit) ** 2 @ weights
    centred = np.where(held_out.present, (observed - held_out.mean(observed)) / unit, 0)
    total_squares = np.sum(held_out.masses * centred**2, axis=0) @ weights
    if total_squares == 0:
        return np.nan, curve_errors
    return float(1 - held_out.weights @ curve_errors / total_squares), curve_errors
