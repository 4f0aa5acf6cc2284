"""Plausible errors of a surrogate, as random functions, so that any figure's interval can include them.

The input space is cut into cells around the runs. In each cell the error is the surrogate's local standard deviation
times one out-of-fold score, drawn with a random sign. Two parts common to all cells stand for bias: a shift, sized by
how the fit's errors go together, and a tilt that grows with the prediction, since a fit tends to flatten the extremes.
A noisy simulator adds a smooth error along each input, which is the part of the noise that a fit takes for an effect.
Under laws that are narrower than the runs' spacing, the cells give way to a slope across those laws.
What a deviation cannot express, such as where a jump lies, each fit draws for itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ...core.numeric import Array, spread, square_root, varies
from ...surrogates.common.fits import Constant, has_jump, plausible
from ...surrogates.common.trained import Trained
from ...surrogates.kriging.noise import Noise, Noisy

DRAWS = 64
MOST_CELLS = 400
WEIGHED_POINTS = 2048
_CORRELATED_POINTS = 512
_SAMPLE_PART = 0.08  # of a random sample's variance, added for a smooth fit
ROUGH = 0.1  # 1 − Q² from which all of it is added
_LEVELS = (np.arange(DRAWS) + 0.5) / DRAWS
_NORMAL_SCORES = stats.norm.ppf(_LEVELS)
_SIZES = np.exp(0.35 * _NORMAL_SCORES)  # the folds tell the error's size only roughly
_WAVES = np.pi * np.array([2, 3])  # with a slope, these span an effect with up to two turns, as a cubic does
_CLAIM_FREEDOM = 4  # an error that no fold has checked has an uncertain size, as in Student's law
_CLAIM_STRETCH = 1.2  # intervals are read from the draws' central part, and this gives that law's 95 % point

Truths = Callable[[Array], Array]  # from points to (n, 1 + DRAWS): the prediction, then plausible true outputs


@dataclass(frozen=True)
class Cells:
    """The Voronoi cells of some sites, on standardised inputs."""

    centre: Array
    size: Array
    sites: Array

    @classmethod
    def around(cls, X: Array, rng: np.random.Generator) -> "Cells":
        distinct = np.unique(X, axis=0)
        return cls(distinct.mean(axis=0), spread(distinct), rng.permutation(distinct)[:MOST_CELLS])

    def __len__(self) -> int:
        return len(self.sites)

    def of(self, X: Array) -> Array:
        """The nearest site's number, as the largest t·c − |c|²/2."""
        T, sites = (((points - self.centre) / self.size).astype(np.float32) for points in (X, self.sites))
        halves = np.sum(sites**2, axis=1) / 2
        return np.concatenate([(T[i : i + 2048] @ sites.T - halves).argmax(axis=1) for i in range(0, len(T), 2048)])


def validated_truths(trained: Trained, sample: Array, scatter: float, rng: np.random.Generator) -> Truths:
    """``sample`` holds points drawn from the input laws, and ``scatter`` is the error's share that varies among them.

    All points are as the fit takes them.
    """
    if trained.latent:
        response, latent = trained.latent
        of_latent = validated_truths(latent, sample, scatter, rng)
        return lambda X: response.output(of_latent(X))
    allowance = trained.numerical_allowance if trained.numerical_error else 1.0
    trained = _with_numerical_error_as_noise(trained)
    checked, cells = trained.validation, Cells.around(trained.runs.X, rng)
    scores = checked.scores if len(checked.scores) else np.ones(1)
    rms = float(np.sqrt(np.mean(scores**2)))
    noise_share = allowance**2 * trained.noise.share if trained.noise and trained.noisy else 0.0
    roughness = float(np.fmin(max(1 - checked.q2 - noise_share, 0) / ROUGH, 1)) if checked.q2 <= 1 else 1.0
    count = min(len(scores), MOST_CELLS) if trained.noisy else len(cells)  # a replicate counts as a run
    local = rng.choice(scores, (len(cells), DRAWS)) * rng.choice([-1.0, 1.0], (len(cells), DRAWS))
    local *= _sizes_near_aimed_runs(trained, cells, rms)[:, None]

    # Cells alone would make the mean's error that of a random sample. A smooth fit's errors cancel better.
    std = trained.mean_std(sample)[1] + 1e-300
    weights = std / std.sum()
    local -= weights @ local[cells.of(sample)]
    some = weights[:_CORRELATED_POINTS] / weights[:_CORRELATED_POINTS].sum()
    cancelled = some @ trained.correlation(sample[:_CORRELATED_POINTS]) @ some
    as_sample = len(sample) * weights @ weights / min(len(scores), MOST_CELLS)
    shift_size = rms * np.sqrt(max(cancelled, 0) + (_SAMPLE_PART + roughness) * as_sample)
    shifts = shift_size * _NORMAL_SCORES[rng.permutation(DRAWS)] * _SIZES

    level, swing = trained.runs.y.mean(), spread(trained.runs.y)
    design = checked.of_design
    heights = (design.predicted[design.std > 0] - level) / swing if len(checked.scores) else 1.0
    tilt_size = np.hypot(np.mean(scores * heights), (1.5 + roughness) * rms / np.sqrt(count))
    tilts = tilt_size * rng.standard_normal(DRAWS)
    structures = plausible(trained.fit, DRAWS, rng) if has_jump(trained.fit) else None
    smooth = smooth_errors(sample, scatter, DRAWS, rng)
    fitted_noise = _fitted_noise(trained, sample, rng) if trained.noisy else None

    def truths(X: Array) -> Array:
        mean, std = trained.mean_std(X)
        centres, stds = structures(X) if structures else (mean[:, None], std[:, None])
        errors = (scatter * local[cells.of(X)] + rms * smooth(X)) * _SIZES
        errors += np.outer(np.clip((mean - level) / swing, -3, 3), tilts)
        if fitted_noise:
            noise = trained.noise_std(X)
            leverage = (X.shape[1] + 1) / len(trained.runs)
            errors *= _reducible_share(allowance * noise, rms * std, leverage)[:, None]
        errors += shifts
        values = centres + stds * errors
        if fitted_noise:
            values += noise[:, None] * fitted_noise(X)
        return np.column_stack([mean, values])

    return truths


def _with_numerical_error_as_noise(trained: Trained) -> Trained:
    """A numerical error misleads a fit just as a stochastic simulator's noise does."""
    if not trained.numerical_error:
        return trained
    noise = Noise(Constant(0.0), trained.numerical_error, trained.numerical_share, certain=True)
    return replace(trained, fit=Noisy(trained.fit, noise, 0.0), noise=noise, validated=trained.validation)


def _sizes_near_aimed_runs(trained: Trained, cells: Cells, rms: float) -> Array:
    """A factor for each cell. An aimed run that was missed by more than the design's ``rms`` has met something new."""
    checked = trained.validation
    sizes = np.ones(len(cells))
    if checked.aimed is not None and checked.aimed.any() and rms > 0:
        aimed = checked[checked.aimed]
        # The fit on all runs has seen that run, so its own deviation there is the measure.
        X = trained.runs.X[aimed.rows]
        surprises = np.abs(aimed.residuals) / (np.maximum(aimed.std, trained.mean_std(X)[1]) * rms + 1e-300)
        np.maximum.at(sizes, cells.of(X), np.minimum(surprises, np.sqrt(len(trained.runs))))
    return sizes


def smooth_errors(sample: Array, scatter: float, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """The part of a unit error that is smooth over the ``sample``: a constant and a slope. Shape (n, count).

    With a rough part of size ``scatter`` = s, the variances s² + 2 s (1 − s) + (1 − s)² add up to 1.
    """
    if scatter >= 1:
        return lambda X: np.zeros((1, count))
    centre = sample.mean(axis=0)
    moving = varies(sample)
    slopes = rng.standard_normal((len(moving), count)) * (moving / spread(sample))[:, None]
    slopes *= np.sqrt(2 * scatter * (1 - scatter) / max(moving.sum(), 1))
    constants = (1 - scatter) * rng.standard_normal(count)
    return lambda X: constants + (X - centre) @ slopes


def _fitted_noise(trained: Trained, sample: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Plausible errors (n, DRAWS) in the inputs' effects, in units of the noise. Cells would average them away.

    By least squares, noise of deviation σ in n runs leaves an error of σ / √n on each orthonormal function.
    """
    ordered = np.sort(sample, axis=0)
    unit = spread(sample)

    def effects(X: Array) -> Array:
        """A slope in each input, which goes on into the tails, and cosines of its rank."""
        ranks = np.column_stack([np.searchsorted(column, x) for column, x in zip(ordered.T, X.T)]) / len(sample)
        return np.column_stack([(X - ordered[0]) / unit, np.cos(ranks[:, :, None] * _WAVES).reshape(len(X), -1)])

    of_sample = effects(sample)
    centre = of_sample.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(of_sample, rowvar=False))
    kept = variances > 0.01 * variances.max()  # a category's cosines repeat each other, and a constant has none
    orthonormal = directions[:, kept] / np.sqrt(variances[kept])
    # No fit takes up more than the whole of the noise, however many inputs there are.
    coefficients = orthonormal @ rng.standard_normal((kept.sum(), DRAWS)) / np.sqrt(max(len(trained.runs), kept.sum()))
    return lambda X: (effects(X) - centre) @ coefficients


def with_residuals(trained: Trained, sample: Array, scatter: float) -> Callable[[Array, np.random.Generator], Array]:
    """The prediction plus a held-out residual: a prediction alone is too narrow by what it does not explain.

    The residuals follow the fit's deviation, which is cut off at that of the least sure held-out runs. Only the share
    ``scatter`` of their variance is added: the rest is the same all over the input laws, and is left to the interval.
    """
    if trained.latent:
        response, latent = trained.latent
        of_latent = with_residuals(latent, sample, scatter)
        return lambda X, rng: response.output(of_latent(X, rng))
    checked = trained.validation
    scores = checked.scores - checked.scores.mean()
    highest = np.quantile(checked.of_design.std, 0.95)
    typical = np.sqrt(np.mean(np.minimum(trained.mean_std(sample)[1], highest) ** 2) * np.mean(scores**2))
    rmse = checked.rmse
    if trained.numerical_error:
        rmse = checked.spread * np.sqrt(trained.unexplained * (1 - trained.numerical_share))
    size = min(rmse / (typical or 1), 1) * np.sqrt(scatter)

    def realised(X: Array, rng: np.random.Generator) -> Array:
        mean, std = trained.mean_std(X)
        return mean + size * np.minimum(std, highest) * rng.choice(scores, len(X))

    return realised


def _reducible_share(noise: Array, std: Array, leverage: float) -> Array:
    """Of a deviation that includes the noise, the part that more runs would remove: at least a linear fit's."""
    noise_share = (noise / (std + 1e-300)) ** 2
    return np.sqrt(np.clip(1 - noise_share * (1 - leverage), min(leverage, 1), 1))


def claimed_truths(
    mean_std: Callable[[Array], tuple[Array, Array]], cells: Cells, correlation: Array, rng: np.random.Generator
) -> Truths:
    """For an outside regressor, from the deviation that it claims and its errors' ``correlation`` between cells."""
    sizes = _CLAIM_STRETCH * np.sqrt(_CLAIM_FREEDOM / stats.chi2.ppf(_LEVELS, _CLAIM_FREEDOM))
    scores = square_root(correlation) @ rng.standard_normal((len(cells), DRAWS)) * sizes

    def truths(X: Array) -> Array:
        mean, std = mean_std(X)
        return np.column_stack([mean, mean[:, None] + std[:, None] * scores[cells.of(X)]])

    return truths
