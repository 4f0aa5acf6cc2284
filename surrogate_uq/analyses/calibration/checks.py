"""What should make a user doubt a posterior."""

import numpy as np
from scipy import special, stats

from ...core.notes import Note
from ...core.numeric import Array
from ...surrogates.common.polynomials import Basis
from ...surrogates.common.scales import InputScale
from .likelihood import Unknowns

_RARE = 1e-3  # a p-value
_UNMOVED = 0.85  # of the prior's deviation
_TIED = 0.95  # of a parameter's variance, explained by the others


def mismatch_notes(unknowns: Unknowns, chi_square: float, scores: Array) -> list[Note]:
    """``scores`` are the residuals of the posterior mean, over the noise."""
    evidence, freedom = unknowns.evidence, max(len(scores) - len(unknowns.parameters), 1)
    place = np.nan_to_num(evidence.positions[evidence.site])
    order = np.lexsort(
        [place, evidence.experiment, *(c[evidence.experiment] for c in evidence.conditions.values()), evidence.output]
    )
    signs, alike = np.sign(scores[order]), np.diff(evidence.output[order]) == 0
    trending = stats.binom.sf(np.sum((signs[1:] == signs[:-1])[alike]) - 1, alike.sum(), 0.5) < _RARE
    if stats.chi2.sf(chi_square, freedom) < _RARE:
        reason = f"the residuals are {np.sqrt(chi_square / freedom):.2g} times what the noise allows"
    elif trending and np.mean(scores**2) > 0.25 and not unknowns.discrepancy and not unknowns.others:
        reason = "the residuals follow a trend instead of scattering"
    else:
        return []
    cure = "" if unknowns.discrepancy else ", or allow for the model's error with discrepancy"
    return [
        Note(
            "model_mismatch",
            f"The model cannot match the measurements: {reason}. The posterior is then too narrow and may be wrong. "
            f"Check the noise and the priors{cure}.",
        )
    ]


def parameter_notes(unknowns: Unknowns, scores: Array) -> list[Note]:
    """``scores`` are the posterior draws, on the scale where each prior is standard normal."""
    notes, tied = [], []
    for k, (name, z) in enumerate(zip(unknowns.parameters, scores.T)):
        others = np.delete(scores, k, axis=1)
        A = (
            Basis.monomials(InputScale.standardising(others), 3 if others.shape[1] < 5 else 1).matrix(others)
            if others.size
            else np.ones((len(z), 1))
        )
        if z.std() > 0.3 and np.var(z - A @ np.linalg.lstsq(A, z)[0]) < (1 - _TIED) * z.var():
            tied.append(name)
        elif z.std() > _UNMOVED and abs(z.mean()) < 0.3 and np.ptp(np.quantile(z, [0.4, 0.6])) < 0.7:
            notes.append(
                Note(
                    "parameter_not_learnt",
                    f"The measurements say next to nothing of {name}: its posterior is its prior.",
                )
            )
        for end, side in zip(unknowns.inputs[name].support(), (-z, z)):
            # Against a bound the density is highest at the bound itself, and well above the prior's.
            outer = np.mean(special.ndtr(-side) < 0.1 * special.ndtr(-np.quantile(side, 0.05)))
            if (np.isfinite(end) and outer > 0.13 and np.median(side) > 1) or np.median(side) > 3:
                where = f"its prior's bound, {end:g}" if np.isfinite(end) else "the far tail of its prior"
                notes.append(
                    Note(
                        "at_prior_bound",
                        f"The posterior of {name} presses on {where}. Widen the prior, or look for what else the "
                        "model lacks.",
                    )
                )
    if tied:
        notes.append(
            Note(
                "only_a_combination",
                f"The measurements fix only a combination of {', '.join(tied)}{' and the others' * (len(tied) == 1)}, "
                "not each one: their intervals come from the priors. Use the joint posterior, not the means.",
            )
        )
    return notes
