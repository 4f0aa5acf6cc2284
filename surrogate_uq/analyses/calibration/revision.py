"""What the likelihood takes from the present fit: the noise's form, the wild readings, and each specimen's own values.

They are revised in turn with the posterior, until neither moves.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from ...core.numeric import Array
from .likelihood import Likelihood
from .noise import LEAST_LIKELY, MOST_VARIANTS, Variant, Verdict, adjacent_variants, judged, likely_variants
from .unknowns import Revision, Unknowns

_DRAWS = 200
_TRIALS, _NARROWINGS = 128, 5  # of the search for a specimen's values
_MOVED = 0.05  # of the specimens' deviation


def needs_revising(unknowns: Unknowns) -> bool:
    evidence = unknowns.evidence
    return bool(len(evidence.estimated) or evidence.relative.any() or unknowns.scatter)


def fit_and_directions(likelihood: Likelihood, U: Array) -> tuple[Array, Array]:
    """The fitted values, and the directions in which the parameters, or an experiment's own inputs, can move them."""
    unknowns = likelihood.unknowns
    means, roots = likelihood.moments(U[:_DRAWS])
    fitted = means.mean(axis=0)
    columns = [linalg.svd(means - fitted, full_matrices=False)[2][: len(unknowns.parameters)].T, likelihood.basis]
    if count := len(unknowns.others) + len(unknowns.scatter):
        for experiment, root in roots.items():
            own = np.zeros((len(fitted), min(count, *root.shape)))
            own[unknowns.experiments == experiment] = linalg.svd(root, full_matrices=False)[0][:, : own.shape[1]]
            columns.append(own)
    return fitted, np.hstack(columns)


def verdict_on(unknowns: Unknowns, rows: Array, fitted: Array, directions: Array) -> Verdict | None:
    """A discrepancy already stands for errors that go together."""
    evidence = unknowns.evidence
    known = 0.0 if unknowns.discrepancy and evidence.correlation is None else evidence.correlation
    rows = np.flatnonzero(rows & (evidence.side == 0))
    return judged(evidence, rows, fitted, directions, known) if len(rows) else None


def revised(likelihood: Likelihood, U: Array, rng: np.random.Generator) -> tuple[Unknowns, bool]:
    """Also whether anything changed that would move the posterior. ``U`` are draws from it."""
    unknowns, earlier = likelihood.unknowns, likelihood.unknowns.revision
    evidence, (fitted, directions) = unknowns.evidence, fit_and_directions(likelihood, U)
    anchors = _specimens(likelihood, U, rng) if unknowns.scatter else earlier.anchors
    if unknowns.scatter:  # the noise is about each specimen's own curve
        fitted = likelihood.at_anchors(U[:_DRAWS].mean(axis=0), anchors)
    unknown = (np.isnan(evidence.noise) & (evidence.output == k) for k in evidence.estimated)
    verdicts = [verdict_on(unknowns, rows, fitted, directions) for rows in unknown]
    wild = np.isin(np.arange(len(fitted)), [row for verdict in verdicts if verdict for row in verdict.wild])
    changed = not np.array_equal(wild, earlier.wild)
    variants = likely_variants(verdicts, evidence.correlation or 0.0)
    if len(variants) < MOST_VARIANTS and not changed and any(form.constant_share < 1 for form in variants[0]):
        variants = _by_the_full_likelihood(likelihood, U, variants)
        changed = not set(variants) <= {*earlier.variants, *earlier.rejected}
    else:
        changed |= variants[0] not in earlier.variants or earlier.variants[0] not in variants
        changed |= len(variants) > len(earlier.variants) + 1
    rejected = frozenset({*earlier.rejected, *earlier.variants} - set(variants))
    now = Revision(fitted, variants, wild, anchors, rejected if np.array_equal(wild, earlier.wild) else frozenset())
    if unknowns.scatter:
        changed |= bool(np.any(np.std(anchors - earlier.anchors, axis=0) > _MOVED * unknowns.spreads(U).mean(axis=0)))
    return replace(unknowns, revised=now), changed


def _by_the_full_likelihood(likelihood: Likelihood, U: Array, proposed: list[Variant]) -> list[Variant]:
    """The variants to go on with, where the residuals single out a few with proportional noise.

    They were judged with each reading's noise held at the present fit, though it moves with the fit. So the variants
    that the posterior draws ``U`` favour stay, and the best one's neighbours get their turn beside the ``proposed``.
    """
    earlier = likelihood.unknowns.revision
    shares = special.softmax(likelihood.at(U[:_DRAWS]).of_each(), axis=0).mean(axis=1)
    favoured = [earlier.variants[k] for k in np.argsort(-shares) if shares[k] >= LEAST_LIKELY * shares.max()]
    offered = [*proposed, *adjacent_variants(favoured[0])]
    untried = [variant for variant in offered if variant not in {*earlier.variants, *earlier.rejected}]
    return list(dict.fromkeys([favoured[0], *untried[: MOST_VARIANTS - 2], *favoured]))[:MOST_VARIANTS]


def _specimens(likelihood: Likelihood, U: Array, rng: np.random.Generator) -> Array:
    """The likeliest values of each, by random searches of shrinking width. The first is over the priors."""
    unknowns, u = likelihood.unknowns, U[:_DRAWS].mean(axis=0)
    evidence, laws = unknowns.evidence, [unknowns.inputs[name] for name in unknowns.scatter]
    centre = unknowns.values(u[None])[0, unknowns.scattered]
    spreads, noise = 2 * unknowns.spreads(u[None])[0], likelihood.noise_of(u[None])[0]
    anchors = unknowns.revision.anchors.copy()
    for experiment in np.unique(unknowns.experiments):
        rows = (unknowns.experiments == experiment) & unknowns.used
        best = np.array([law.normal_score(x) for law, x in zip(laws, anchors[experiment])])
        for step in range(_NARROWINGS):
            Z = rng.standard_normal((_TRIALS, len(laws))) * 1.5 * 0.25**step + best * bool(step)
            Z = np.clip(np.vstack([best, Z]), -4.5, 4.5)
            values = np.column_stack([law.at_normal(z) for law, z in zip(laws, Z.T)])
            misses = likelihood.of_specimen(u, experiment, values)[:, evidence.site[rows]] - evidence.values[rows]
            pick = np.argmin(np.sum((misses / noise[rows]) ** 2, 1) + np.sum(((values - centre) / spreads) ** 2, 1))
            best, anchors[experiment] = Z[pick], values[pick]
    return anchors
