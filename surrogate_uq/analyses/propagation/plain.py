"""What a surrogate's runs say of the distribution by themselves, when they are a sample of the input laws."""

import numpy as np
from scipy import stats

from ...core.numeric import Z95, Array, spread, varies
from ...core.results import Estimate, quantile_label
from ...surrogates.common.response import Response
from ...surrogates.common.runs import Runs
from ...surrogates.common.trained import NOTABLE_SHARE, Trained
from ..posterior.draws import ROUGH
from ..posterior.number import Model

_LEAST_RUNS = 20
_SHUFFLES = 200
_NEARLY_EXACT = 1e-5  # 1 − Q² under which the held-out errors say nothing of the tails
_BY_CHANCE = 0.01  # that a true sample is taken for something else


def sample_of(model: Model) -> Array | None:
    """The outputs of the design's runs; None if they are few, or their points are not spread as the inputs are."""
    if model.surrogate is None or not model.direct:
        return None
    if model.surrogate.numerical_share > NOTABLE_SHARE:  # they scatter more than the output does
        return None
    y = model.surrogate.runs.y[_design_rows(model.surrogate)]
    if len(y) < _LEAST_RUNS or not varies(y) or not design_follows_laws(model):
        return None
    return y


def design_follows_laws(model: Model) -> bool:
    """Whether the design passes for a sample of the input laws, by its margins and its rank correlations."""
    assert model.surrogate is not None
    if not model.has_constants_of_its_runs:
        return False
    X = model.runs[0][_design_rows(model.surrogate)]
    n, d = X.shape
    reference = model.inputs.sample(4096, 0)
    for ours, theirs in zip(X.T, reference.T):
        if stats.ks_2samp(ours, theirs, method="asymp").pvalue < _BY_CHANCE / d:
            return False
    with np.errstate(all="ignore"):
        ours, theirs = (np.atleast_2d(np.corrcoef(stats.rankdata(A, axis=0).T)) for A in (X, reference))
    return bool(np.nan_to_num(np.abs(ours - theirs)).max() <= stats.norm.isf(_BY_CHANCE / d**2) / np.sqrt(n))


def _design_rows(trained: Trained) -> Array:
    """One run at each of the design's points."""
    rows = trained.runs.replicates()[0]
    return rows[trained.runs.scored[rows]]


def beside_the_runs(
    model: Model, y: Array, figures: list[Estimate], levels: list[float], rng: np.random.Generator
) -> tuple[list[Estimate], dict[str, Estimate]]:
    """The mean, the deviation and each quantile, combined with those of the sample ``y``; and the latter, by label."""
    trained, unexplained = model.surrogate, model.relative_error**2
    assert trained is not None
    plain = _plain_figures(y, levels, trained.runs)
    shifts = _quantile_corrections(trained, levels, rng) if model.adds_residuals else np.zeros(len(levels))
    mean = _as_control_variate(with_the_runs_alone(figures[0], plain[0], unexplained), plain[0], trained)
    combined = [mean, with_the_runs_alone(figures[1], plain[1], unexplained)]
    for level, figure, own, shift in zip(levels, figures[2:], plain[2:], shifts):
        corrected = Estimate(figure.estimate + shift, tuple(np.add(figure.interval, shift)))
        if np.isnan(own[1]) and np.isfinite(own[0]):
            combined.append(_at_the_edge(corrected, y, level, unexplained, trained.runs.y))
        else:
            combined.append(with_the_runs_alone(corrected, own, unexplained))
    labels = ["mean", "std", *map(quantile_label, levels)]
    alone = {label: Estimate(row[0], tuple(row[1:])) for label, row in zip(labels, plain) if np.isfinite(row[0])}
    return combined, alone


def with_the_runs_alone(figure: Estimate, plain: Array, unexplained: float) -> Estimate:
    """A surrogate is a control variate for its runs' own statistic: the less it explains, the more that one counts.

    So a poor surrogate does no harm, and no interval is wider than the runs alone would give.
    """
    estimate, low, high = plain
    if not np.isfinite([*plain, figure.estimate]).all():
        return figure
    narrowing = min((high - low) / max(np.ptp(figure.interval), 1e-300), 1)
    outdone = 1 - narrowing**2  # the weight that the runs get for their narrower interval
    ours = narrowing * np.subtract(figure.interval, figure.estimate)
    reaches = ours + outdone * (np.array([low, high]) - estimate - ours)
    blended = figure.estimate + outdone * (estimate - figure.estimate)
    pull = max(unexplained - outdone, 0) * (estimate - figure.estimate)
    return _pulled(Estimate(blended, tuple(blended + reaches)), pull)


def _pulled(figure: Estimate, pull: float) -> Estimate:
    """The figure, moved towards the runs' own. The move may be their error, so it counts as one more standard error.

    This matters where the sample's quantile falls in a gap between two modes, far from any value that occurs.
    """
    centre = figure.estimate + pull
    below, above = np.abs(np.subtract(figure.interval, figure.estimate))
    if pull > 0:
        below = min(np.hypot(below, Z95 * pull), below + pull)
    else:
        above = min(np.hypot(above, Z95 * pull), above - pull)
    return Estimate(centre, (centre - below, centre + above))


def _as_control_variate(mean: Estimate, plain: Array, trained: Trained) -> Estimate:
    """A control variate narrows the runs' own interval on the mean by √(1 − Q²), whatever the draws claim far out.

    Held-out runs seldom meet the errors in the tails, so only the root of that factor is taken.
    """
    error_share = 1 - trained.validation.q2
    if not error_share > _NEARLY_EXACT or not np.ptp(mean.interval) > 0:
        return mean
    narrowing = min((plain[2] - plain[1]) * error_share**0.25 / np.ptp(mean.interval), 1)
    return Estimate(mean.estimate, tuple(mean.estimate + narrowing * np.subtract(mean.interval, mean.estimate)))


def _at_the_edge(figure: Estimate, y: Array, level: float, unexplained: float, every_y: Array) -> Estimate:
    """For a quantile among the last few runs, whose own interval is open on one side.

    The estimate moves towards them if the surrogate is rough, or so unsure that it must be extrapolating.
    ``every_y`` includes the aimed runs. If they go farther out, the sample ``y`` is no longer the best evidence there.
    """
    side = np.sign(level - 0.5)
    n = len(y)
    # With probability 97.5 %, the quantile lies farther out than the run of this rank.
    inner = np.sort(y)[int(np.clip(stats.binom.ppf(0.025 if level > 0.5 else 0.975, n, level) - 1, 0, n - 1))]
    centre = figure.estimate
    if np.max(side * every_y) <= np.max(side * y):
        own = np.quantile(y, level, method="weibull")  # the largest run stands for the level n / (n + 1)
        narrowing = min(2 * abs(own - inner) / max(np.ptp(figure.interval), 1e-300), 1)
        centre += max(unexplained, 1 - narrowing**2) * (own - figure.estimate)
    low, high = figure.interval
    if side * (centre - inner) > 0:
        low, high = np.clip(figure.interval, *np.sort([inner, side * np.inf]))
    return Estimate(centre, (min(low, centre), max(high, centre)))


def _plain_figures(y: Array, levels: list[float], runs: Runs) -> Array:
    """Rows of (estimate, low, high) for the mean, the deviation and each quantile.

    NaN where the sample says too little. The moments' errors follow from higher moments, which a small sample
    understates; so they are also worked out from all the ``runs``, in case the aimed ones have found a heavier tail.
    """
    n, ordered = len(y), np.sort(y)
    mean, std = y.mean(), y.std(ddof=1)
    of_mean, of_std = np.maximum(_moment_errors(y, np.ones(n)), _moment_errors(runs.y, runs.weights)) * Z95 / np.sqrt(n)
    rows = [(mean, mean - of_mean, mean + of_mean), (std, std - of_std, std + of_std)]
    for p in levels:
        low, high = stats.binom.ppf([0.025, 0.975], n, p).astype(int)  # ranks that hold the quantile between them
        inside = low > 0 and high < n
        estimate = np.quantile(y, p) if min(p, 1 - p) * n >= 0.5 else np.nan  # beyond the last run it says nothing
        rows.append((estimate, ordered[low - 1], ordered[high]) if inside else (estimate, np.nan, np.nan))
    return np.array(rows)


def _moment_errors(y: Array, weights: Array) -> Array:
    """√n times the standard errors of a sample's mean and deviation: σ, and σ √((kurtosis − 1) / 4)."""
    unit = spread(y)
    offsets = (y - np.average(y, weights=weights)) / unit
    variance = np.average(offsets**2, weights=weights)
    kurtosis = np.average(offsets**4, weights=weights) / variance**2
    std = unit * np.sqrt(variance * len(y) / (len(y) - 1))
    return std * np.array([1, np.sqrt(max(kurtosis - 1, 0) / 4)])


def _quantile_corrections(trained: Trained, levels: list[float], rng: np.random.Generator) -> Array:
    """Prediction-powered inference: the runs' own quantiles, less those that the surrogate expects of them.

    It expects its held-out predictions plus shuffled residuals. Where the true output has a sharp edge that such
    residuals blur, the difference puts the edge back. A smooth fit's held-out errors overstate its own, so the
    correction fades with the share that is unexplained.
    """
    response, own = trained.latent or (Response(), trained)
    checked = own.validation.of_design
    observed = trained.validation.of_design.observed
    if len(checked.scores) < _LEAST_RUNS or len(checked.rows) < len(observed):
        return np.zeros(len(levels))
    scores = rng.choice(checked.scores - checked.scores.mean(), (_SHUFFLES, len(checked.rows)))
    residuals = scores * np.minimum(checked.std, np.quantile(checked.std, 0.95))
    residuals *= min(checked.rmse / (residuals.std() or 1), 1)
    expected = np.quantile(response.output(checked.predicted + residuals), levels, axis=1).mean(axis=1)
    return min(own.unexplained / ROUGH, 1) * (np.quantile(observed, levels) - expected)
