"""The warnings that the residuals give: the model does not fit, or the noise is not what it was taken for.

An *innovation* is the part of a residual that the one before it on its curve does not predict, scaled by the noise. If
the model and the noise are right, the innovations are independent and standard normal.
"""

from typing import Any

import numpy as np
from scipy import linalg, special, stats

from ...core import catalogue
from ...core.notes import Note, has_code
from ...core.numeric import Array
from .diagnosis import RANK_TOLERANCE
from .evidence import NORMAL, STUDENT
from .noise import Series
from .residuals import Residuals
from .revision import diagnose_readings

MOST_LISTED = 12  # readings or runs, in one warning

# These thresholds are matters of judgement. benchmarks/measurements.py calibrates on noise of several known forms.
_LEVEL = 1e-3  # of the tests: the p-value below which a warning is given
_LEAST_CORRELATION_LENGTHS = 4  # along a curve: with fewer, correlated noise cannot be told from a wrong model
_EXACT_DATA = 0.05  # of the stated noise: residuals as small as this are those of simulated measurements
_LEAST_MEAN_SQUARE = 0.25  # of the innovations, for a trend in them to matter
_LEAST_EXPERIMENTS = 3  # for an analysis of variance between them


def residual_notes(residuals: Residuals) -> list[Note]:
    """Return all the warnings of this module, with any general one on the model's fit first."""
    notes = [
        *_one_sided_errors(residuals),
        *_long_correlations(residuals),
        *_contradicted_noise(residuals),
        *_differing_experiments(residuals),
        *_listed_outliers(residuals),
        *_extreme_outliers(residuals),
    ]
    if has_code(notes, "model_mismatch"):  # one of those says so already, and more exactly
        return notes
    return _general_mismatch(residuals) + notes


def _general_mismatch(residuals: Residuals) -> list[Note]:
    """Warn if even the best draw fails the χ² test, or if the residuals follow a trend."""
    unknowns = residuals.unknowns
    chi_square = residuals.likelihood.at(residuals.U).least_chi_square()
    freedom = max(unknowns.ordinary.sum() - len(unknowns.parameters), 1)
    if stats.chi2.sf(chi_square, freedom) < _LEVEL:
        reason = f"the residuals are {np.sqrt(chi_square / freedom):.2g} times what the noise allows"
    elif _follow_a_trend(residuals):
        reason = "the residuals follow a trend instead of scattering"
    else:
        return []
    cure = ""
    if not unknowns.discrepancy:
        cure = ", or allow for the model's error with discrepancy"
    return [catalogue.MODEL_MISMATCH(reason=reason, cure=cure)]


def _follow_a_trend(residuals: Residuals) -> bool:
    """Return whether neighbouring innovations have the same sign too often for chance (a runs test)."""
    unknowns = residuals.unknowns
    evidence = unknowns.evidence
    if unknowns.discrepancy or unknowns.nuisance_columns:  # these move neighbouring readings together
        return False
    conditions = [values[evidence.experiment] for values in evidence.conditions.values()]
    order = np.lexsort([np.nan_to_num(evidence.position), evidence.experiment, *conditions, evidence.output])
    order = order[unknowns.ordinary[order]]
    innovations = residuals.innovations()[order]
    signs = np.sign(innovations)
    same_output = np.diff(evidence.output[order]) == 0
    repeats = np.sum((signs[1:] == signs[:-1]) & same_output)
    p_value = stats.binom.sf(repeats - 1, same_output.sum(), 0.5)
    return bool(p_value < _LEVEL and np.mean(innovations**2) > _LEAST_MEAN_SQUARE)


def _one_sided_errors(residuals: Residuals) -> list[Note]:
    """Warn of readings far from the fit that were kept, because they look like the model's error and not like slips."""
    unknowns = residuals.unknowns
    evidence = unknowns.evidence
    cure = ""
    if evidence.noise_law == NORMAL:
        cure = ' The noise is then hardly normal: compare the posterior with noise_law "student" or "lognormal".'
    notes = []
    for output, group in zip(evidence.estimated, residuals.likelihood.estimated_groups):
        diagnosis = diagnose_readings(unknowns, group, residuals.fitted, residuals.directions)
        if diagnosis is None or not len(diagnosis.model_errors):
            continue
        above = int(np.sum(residuals.values[diagnosis.model_errors] > 0))
        below = len(diagnosis.model_errors) - above
        notes.append(catalogue.ONE_SIDED_MISFITS(name=evidence.names[output], above=above, below=below, cure=cure))
    return notes


def _long_correlations(residuals: Residuals) -> list[Note]:
    """Warn of an inferred correlation that reaches over so much of a curve that it may be the model's error."""
    evidence = residuals.unknowns.evidence
    if evidence.correlation is not None:
        return []
    notes = []
    for output, form in zip(evidence.estimated, residuals.noise_model):
        if form.correlation == 0:
            continue
        own = evidence.output == output
        readings_per_curve = own.sum() / len(np.unique(evidence.experiment[own]))
        correlation_lengths = -readings_per_curve * np.log(form.correlation)  # each is −1 / log ρ readings long
        if correlation_lengths < _LEAST_CORRELATION_LENGTHS:
            notes.append(catalogue.RESIDUALS_TREND(name=evidence.names[output]))
    return notes


def _contradicted_noise(residuals: Residuals) -> list[Note]:
    """Warn of each output whose residuals contradict its stated noise, and say what they suggest."""
    unknowns = residuals.unknowns
    evidence = unknowns.evidence
    if evidence.noise_law == STUDENT:  # these tests are of normal noise
        return []
    notes = []
    for output, name in enumerate(evidence.names):
        own = residuals.likelihood.stated_group & (evidence.output == output) & unknowns.ordinary
        diagnosis = diagnose_readings(unknowns, own, residuals.fitted, residuals.directions)
        if diagnosis is None or diagnosis.std < _EXACT_DATA * np.median(residuals.noise[own]):
            continue
        if not _fail_tests_of_noise(residuals, np.flatnonzero(own)):
            continue
        suggestion = diagnosis.form.describe(diagnosis.std, residuals.fitted[own])
        wild = ""
        if len(diagnosis.outliers):
            wild = f", and {len(diagnosis.outliers)} wild reading(s)"
        notes.append(catalogue.NOISE_CONTRADICTED(name=name, suggestion=suggestion, wild=wild))
    return notes


def _fail_tests_of_noise(residuals: Residuals, rows: Array) -> bool:
    """Return whether the innovations of these readings fail any of five tests of being independent standard normals."""
    whitened = residuals.whitened(np.column_stack([residuals.directions, residuals.values])[rows], rows)
    basis = linalg.orth(whitened[:, :-1], rcond=RANK_TOLERANCE)
    innovations = whitened[:, -1] - basis @ (basis.T @ whitened[:, -1])  # less what the fit could still take up
    n = len(innovations)

    # Each of these five is a p-value.
    too_large = stats.chi2.sf(innovations @ innovations, n - basis.shape[1])
    too_small = 1 - too_large

    series = Series.of(residuals.unknowns.evidence, rows)
    linked = series.linked
    lag_product = innovations[linked] @ innovations[series.previous[linked]]
    lag_score = lag_product / np.mean(innovations**2) / np.sqrt(max(linked.sum(), 1))
    correlated = special.ndtr(-lag_score)

    has_outlier = 2 * n * special.ndtr(-np.abs(innovations).max())  # by Bonferroni's bound

    levels = np.abs(residuals.fitted[rows])
    follows_value = 1.0
    if np.ptp(levels):
        follows_value = stats.spearmanr(levels, np.abs(innovations)).pvalue

    return bool(min(too_large, too_small, correlated, has_outlier, follows_value) < _LEVEL / 2)


def _differing_experiments(residuals: Residuals) -> list[Note]:
    """Warn if the experiments may differ by more than noise, though the model has nothing that differs between them."""
    unknowns = residuals.unknowns
    evidence = unknowns.evidence
    if unknowns.scatter or unknowns.nuisance_columns:
        return []
    experiments = evidence.experiment[unknowns.ordinary]
    scores = (residuals.values / residuals.noise)[unknowns.ordinary]
    by_experiment = [scores[experiments == experiment] for experiment in np.unique(experiments)]
    count = len(by_experiment)
    replicates = count - len(unknowns.distinct_experiments)  # those that repeat the conditions of another

    if count >= _LEAST_EXPERIMENTS and len(scores) >= 2 * count and scores.std() > _EXACT_DATA:
        may_differ = stats.f_oneway(*by_experiment).pvalue < _LEVEL
    elif replicates < 2:
        may_differ = False
    elif len(evidence.estimated):  # single readings cannot tell an unknown noise from specimens that differ
        may_differ = True
    else:
        may_differ = stats.chi2.sf(scores @ scores, len(scores)) < _LEVEL
    if may_differ:
        return [catalogue.SCATTER_TAKEN_FOR_NOISE()]
    return []


def _listed_outliers(residuals: Residuals) -> list[Note]:
    """Warn that some readings were left out, and name the first few."""
    outliers = residuals.outliers()
    if not outliers:
        return []
    listed = ", ".join(_outlier_in_words(outlier) for outlier in outliers[:MOST_LISTED])
    return [catalogue.WILD_MEASUREMENTS(count=len(outliers), listed=listed)]


def _outlier_in_words(outlier: dict[str, Any]) -> str:
    place = f"{outlier['output']}, experiment {outlier['experiment']}"
    if outlier["position"] is not None:
        place += f", position {outlier['position']:.6g}"
    return f"{outlier['value']:.6g} ({place})"


def _extreme_outliers(residuals: Residuals) -> list[Note]:
    """Warn of outliers beyond all the other readings, since those may be the very events that the study is about."""
    evidence = residuals.unknowns.evidence
    is_outlier = residuals.unknowns.revision.outliers
    notes = []
    for output, name in enumerate(evidence.names):
        dropped = evidence.values[is_outlier & (evidence.output == output)]
        if not len(dropped):
            continue
        kept = evidence.values[~is_outlier & (evidence.output == output)]
        extremes = dropped[(dropped > kept.max()) | (dropped < kept.min())]
        if len(extremes):
            farthest = evidence.to_measured_scale(extremes[np.abs(extremes - np.median(kept)).argmax()])
            notes.append(catalogue.EXTREMES_LEFT_OUT(count=len(extremes), name=name, farthest=farthest))
    return notes
