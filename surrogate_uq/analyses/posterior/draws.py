"""Plausible simulators: a surrogate plus a random error function, so that any figure's interval can include that error.

With m(x) and s(x) for the fit's prediction and standard deviation, a draw is

    m(x) + s(x) · [size · (local(x) + smooth(x)) + tilt · height(x) + shift] + σ(x) · fitted noise(x).

- *local* is a wild bootstrap. In each Voronoi cell of the runs it is one *score*, which is a held-out residual over its
  own standard deviation, with a random sign.
- *smooth* is a constant and a slope. It takes over from the cells under laws that are narrower than the runs' spacing.
- *size* differs between draws, since a few held-out runs tell the error's size only roughly.
- *tilt* multiplies the standardised prediction, *height*, since a fit tends to flatten the extremes.
- *shift* is common to all points, and gives the error of the mean.
- *fitted noise* is the part of a stochastic simulator's noise, of size σ(x), that a fit takes for an input's effect.

A fit with a jump also draws where the jump lies, and so has its own m and s in each draw.
Points are given as the fit takes them, shape (n, p), unless a function says otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ...core.numeric import Array, spread, square_root, varies
from ...surrogates.common.fits import Constant, has_jump, plausible
from ...surrogates.common.trained import Trained
from ...surrogates.kriging.noise import Noise, Noisy
from .cells import MOST_CELLS, Cells

DRAWS = 64
_CORRELATED_POINTS = 512  # between which the correlation of the errors is worked out
_TINY = 1e-300  # keeps a divisor above 0

# These were chosen by trial. benchmarks/intervals.py and benchmarks/answers.py would show a change.
ROUGH = 0.1  # the unexplained share of the variance from which a fit counts as wholly rough
_SMOOTH_SHIFT_SHARE = 0.08  # of the variance of a random sample's mean, which even a smooth fit's shift has
_SMOOTH_TILT_ERRORS = 1.5  # standard errors of the measured tilt, which even a smooth fit's tilt has
_LOG_SIZE_STD = 0.35  # the standard deviation of the logarithm of the error's size
_MOST_HEIGHT = 3  # standard deviations of the output, beyond which the tilt stops growing
_CLAIM_FREEDOM = 4  # degrees of freedom of Student's law, for an error whose size no held-out run has checked

# An interval is read from the central draws, which understate Student's heavy tails. This factor makes up for that.
_CLAIM_STRETCH = 1.2
_LEVELS = (np.arange(DRAWS) + 0.5) / DRAWS  # each draw has its own stratum of sizes, from small to large
_NORMAL_SCORES = stats.norm.ppf(_LEVELS)
_SIZES = np.exp(_LOG_SIZE_STD * _NORMAL_SCORES)
_WAVES = np.pi * np.array([2, 3])  # with a slope, these span an effect with up to two turns, as a cubic does
_LEAST_EIGENVALUE = 0.01  # of the largest: a direction with less variance only repeats the others

OutputDraws = Callable[[Array], Array]  # from points to (n, 1 + DRAWS): the prediction, then plausible true outputs
ErrorDraws = Callable[[Array], Array]  # from points to one error for each draw, shape (n, draws)


@dataclass(frozen=True)
class _HeldOutErrors:
    """What the validation says of a fit's errors."""

    scores: Array  # the held-out residuals, each over the fit's standard deviation there
    rms: float  # of the scores, which is 1 if the fit's standard deviation is right
    roughness: float  # from 0 for an exact fit to 1 for one that leaves ROUGH unexplained

    @classmethod
    def of(cls, trained: Trained, noise_factor: float) -> "_HeldOutErrors":
        """Summarise the validation. The noise, times ``noise_factor``, does not count as roughness."""
        validation = trained.validation
        scores = validation.scores if len(validation.scores) else np.ones(1)
        noise_share = 0.0
        # A noise may be only detail that the runs miss. ``noisy`` says that the simulator is surely stochastic.
        if trained.noise and trained.noisy:
            noise_share = noise_factor**2 * trained.noise.share
        roughness = 1.0
        if validation.q2 <= 1:  # Q² is NaN if the runs are too few, or all equal
            roughness = float(np.fmin(max(1 - validation.q2 - noise_share, 0) / ROUGH, 1))
        return cls(scores, float(np.sqrt(np.mean(scores**2))), roughness)


def validated_draws(trained: Trained, sample: Array, scatter: float, rng: np.random.Generator) -> OutputDraws:
    """Return plausible simulators for one of this package's surrogates, by the formula at the top of this module.

    ``sample`` holds points drawn from the input laws. ``scatter``, from 0 to 1, says how much the error varies among
    those points. It multiplies the *local* term, and ``smooth_errors`` supplies the rest of the variance.
    """
    if trained.latent:  # the output is learnt on another scale, where the errors are added
        response, latent = trained.latent
        of_latent = validated_draws(latent, sample, scatter, rng)
        return lambda X: response.output(of_latent(X))

    noise_factor = 1.0
    if trained.numerical_error:
        noise_factor = trained.numerical_allowance  # by which residuals may exceed that error by chance
        trained = _with_numerical_error_as_noise(trained)
    held_out = _HeldOutErrors.of(trained, noise_factor)
    cells = Cells.around(trained.runs.X, rng)
    output_mean = trained.runs.y.mean()
    output_std = spread(trained.runs.y)

    # The error of the output's mean weighs each point of the sample by the fit's standard deviation there.
    weights = trained.mean_std(sample)[1] + _TINY
    weights = weights / weights.sum()
    local = _wild_bootstrap(trained, held_out, cells, rng)
    # Cells alone would make that error a random sample's. A smooth fit's errors cancel better, so the shift sets it.
    local -= weights @ local[cells.of(sample)]
    shifts = _shift_std(trained, held_out, sample, weights) * _NORMAL_SCORES[rng.permutation(DRAWS)] * _SIZES
    tilts = _tilt_std(trained, held_out, cells) * rng.standard_normal(DRAWS)
    with_drawn_jumps = plausible(trained.fit, DRAWS, rng) if has_jump(trained.fit) else None
    smooth = smooth_errors(sample, scatter, DRAWS, rng)
    fitted_noise = _fitted_noise(trained, sample, rng) if trained.noisy else None

    def outputs_at(X: Array) -> Array:
        mean, std = trained.mean_std(X)
        if with_drawn_jumps:
            centres, stds = with_drawn_jumps(X)
        else:
            centres = mean[:, None]
            stds = std[:, None]
        errors = (scatter * local[cells.of(X)] + held_out.rms * smooth(X)) * _SIZES
        heights = np.clip((mean - output_mean) / output_std, -_MOST_HEIGHT, _MOST_HEIGHT)
        errors += np.outer(heights, tilts)
        if fitted_noise:
            noise = trained.noise_std(X)
            leverage = (X.shape[1] + 1) / len(trained.runs)  # the mean leverage of a linear fit
            errors *= _reducible_share(noise_factor * noise, held_out.rms * std, leverage)[:, None]
        errors += shifts
        values = centres + stds * errors
        if fitted_noise:
            values += noise[:, None] * fitted_noise(X)
        return np.column_stack([mean, values])

    return outputs_at


def _with_numerical_error_as_noise(trained: Trained) -> Trained:
    """Return the surrogate as if its runs' numerical error were stochastic noise, which misleads a fit just as much."""
    noise = Noise(log_variance=Constant(0.0), size=trained.numerical_error, share=trained.numerical_share, certain=True)
    fit = Noisy(trained.fit, noise, typical=0.0)  # the fit's own standard deviation includes no noise yet
    # The validation is handed on, so that it is not computed again.
    return replace(trained, fit=fit, noise=noise, validated=trained.validation)


def _wild_bootstrap(trained: Trained, held_out: _HeldOutErrors, cells: Cells, rng: np.random.Generator) -> Array:
    """Return a resampled score with a random sign for each cell and draw, shape (cells, DRAWS)."""
    shape = (len(cells), DRAWS)
    scores = rng.choice(held_out.scores, shape)
    signs = rng.choice([-1.0, 1.0], shape)
    return scores * signs * _inflation_near_aimed_runs(trained, cells, held_out.rms)[:, None]


def _inflation_near_aimed_runs(trained: Trained, cells: Cells, rms: float) -> Array:
    """Return a factor of at least 1 on the error in each cell, shape (cells,).

    An aimed run is one that an adaptive step placed. If its score exceeds the design's ``rms``, it has met something
    new, and the error in its cell grows by that ratio, up to the √n that one outlier among n runs can have.
    """
    validation = trained.validation
    factors = np.ones(len(cells))
    if validation.aimed is not None and validation.aimed.any() and rms > 0:
        aimed = validation[validation.aimed]
        X = trained.runs.X[aimed.rows]
        # The fit on all the runs has seen that run, and may have widened its standard deviation there already.
        stds = np.maximum(aimed.std, trained.mean_std(X)[1])
        ratios = np.abs(aimed.residuals) / (stds * rms + _TINY)
        np.maximum.at(factors, cells.of(X), np.minimum(ratios, np.sqrt(len(trained.runs))))
    return factors


def _shift_std(trained: Trained, held_out: _HeldOutErrors, sample: Array, weights: Array) -> float:
    """Return the standard error of the output's mean, in units of the fit's standard deviation.

    Its variance has two parts. One is wᵀCw for the ``weights`` w and the fit's own correlation C, as in Bayesian
    quadrature. The other is that of a weighted mean of independent errors, of which a rougher fit gets more.
    """
    some_weights = weights[:_CORRELATED_POINTS] / weights[:_CORRELATED_POINTS].sum()
    by_correlation = some_weights @ trained.correlation(sample[:_CORRELATED_POINTS]) @ some_weights
    design_effect = len(sample) * weights @ weights  # Kish's, for unequal weights
    if_independent = design_effect / min(len(held_out.scores), MOST_CELLS)
    variance = max(by_correlation, 0) + (_SMOOTH_SHIFT_SHARE + held_out.roughness) * if_independent
    return held_out.rms * np.sqrt(variance)


def _tilt_std(trained: Trained, held_out: _HeldOutErrors, cells: Cells) -> float:
    """Return the plausible size of the scores' slope against the standardised prediction.

    It is the slope that the held-out runs show, and a multiple of that slope's standard error, in quadrature.
    """
    validation = trained.validation
    heights = 1.0
    if len(validation.scores):
        design = validation.of_design
        heights = (design.predicted[design.std > 0] - trained.runs.y.mean()) / spread(trained.runs.y)
    slope = np.mean(held_out.scores * heights)
    count = len(cells)
    if trained.noisy:  # each replicate counts as a run, though they share a cell
        count = min(len(held_out.scores), MOST_CELLS)
    return np.hypot(slope, (_SMOOTH_TILT_ERRORS + held_out.roughness) * held_out.rms / np.sqrt(count))


def smooth_errors(sample: Array, scatter: float, count: int, rng: np.random.Generator) -> ErrorDraws:
    """Return ``count`` draws of the part of a unit error that is smooth over the ``sample``: a constant and a slope.

    For ``scatter`` = s, the cells have the variance s², the slope 2 s (1 − s) and the constant (1 − s)². These add up
    to 1.
    """
    if scatter >= 1:
        return lambda X: np.zeros((1, count))
    centre = sample.mean(axis=0)
    moving = varies(sample)
    per_unit = np.where(moving, 1 / spread(sample), 0)
    slopes = rng.standard_normal((len(moving), count)) * per_unit[:, None]
    slopes *= np.sqrt(2 * scatter * (1 - scatter) / max(moving.sum(), 1))
    constants = (1 - scatter) * rng.standard_normal(count)
    return lambda X: constants + (X - centre) @ slopes


def _fitted_noise(trained: Trained, sample: Array, rng: np.random.Generator) -> ErrorDraws:
    """Return plausible errors in the inputs' effects, in units of the noise. The cells would average these away.

    By least squares, noise of deviation σ in n runs leaves an error of σ / √n on each orthonormal function.
    """
    ordered = np.sort(sample, axis=0)
    unit = spread(sample)

    def basis(X: Array) -> Array:
        """Return a slope in each input, which goes on into the tails, and cosines of the input's rank."""
        places = [np.searchsorted(column, x) for column, x in zip(ordered.T, X.T)]
        ranks = np.column_stack(places) / len(sample)
        cosines = np.cos(ranks[:, :, None] * _WAVES).reshape(len(X), -1)
        return np.column_stack([(X - ordered[0]) / unit, cosines])

    at_sample = basis(sample)
    centre = at_sample.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(at_sample, rowvar=False))
    # A category's cosines repeat each other, and a constant has none.
    kept = variances > _LEAST_EIGENVALUE * variances.max()
    orthonormal = directions[:, kept] / np.sqrt(variances[kept])
    # No fit takes up more than the whole of the noise, however many inputs there are.
    runs = max(len(trained.runs), kept.sum())
    coefficients = orthonormal @ rng.standard_normal((kept.sum(), DRAWS)) / np.sqrt(runs)
    return lambda X: (basis(X) - centre) @ coefficients


def _reducible_share(noise: Array, std: Array, leverage: float) -> Array:
    """Return the share of ``std``, which includes the ``noise``, that more runs would remove.

    The share of the variance is at least the ``leverage``, which is what noise leaves in a linear fit.
    """
    noise_share = (noise / (std + _TINY)) ** 2
    return np.sqrt(np.clip(1 - noise_share * (1 - leverage), min(leverage, 1), 1))


def claimed_draws(
    mean_std: Callable[[Array], tuple[Array, Array]], cells: Cells, correlation: Array, rng: np.random.Generator
) -> OutputDraws:
    """Return plausible simulators for an outside regressor, at whatever points ``mean_std`` takes.

    The errors have the standard deviation that it claims, and the ``correlation`` (cells, cells). Nothing has checked
    that claim, so they follow Student's law: normal scores times √(ν / χ²).
    """
    sizes = _CLAIM_STRETCH * np.sqrt(_CLAIM_FREEDOM / stats.chi2.ppf(_LEVELS, _CLAIM_FREEDOM))
    scores = square_root(correlation) @ rng.standard_normal((len(cells), DRAWS)) * sizes

    def outputs_at(X: Array) -> Array:
        mean, std = mean_std(X)
        return np.column_stack([mean, mean[:, None] + std[:, None] * scores[cells.of(X)]])

    return outputs_at
