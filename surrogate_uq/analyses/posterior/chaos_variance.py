"""Variance shares read off a chaos expansion's coefficients."""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from ...surrogates.chaos.estimator import PolynomialChaos, physical_coefficients
from ...surrogates.common.fits import Expansion
from ...surrogates.selection.auto import AutoSurrogate
from ...surrogates.selection.winner import Selection
from .curve import FieldModel
from .number import Model


@dataclass(frozen=True)
class ChaosVariance:
    mean: float
    std: float
    involves: Array  # (terms, d): whether each non-constant term depends on each input
    shares: Array  # of the variance


def chaos_variance(model: Model | FieldModel) -> ChaosVariance | None:
    """Only for an expansion of the output itself, orthonormal under these same independent laws."""
    if isinstance(model, FieldModel):
        return None
    chaos = model.model
    if not isinstance(chaos, AutoSurrogate | PolynomialChaos) or chaos.inputs is None or not model.inputs.independent:
        return None
    if chaos.columns_.levels:
        return None  # a category's indicators are not independent
    fit, scores = chaos.parts[0].fit, np.linspace(-6, 6, 25)
    if isinstance(fit, Selection) and list(fit.weights) == ["chaos"]:
        fit = fit.winner
    if not isinstance(fit, Expansion) or fit.output.log_sign or len(fit.coefficients) == 1:
        return None
    for name, powers in zip(model.names, fit.basis.terms.T):
        ours, theirs = model.all_inputs[name].at_normal(scores), chaos.inputs[name].at_normal(scores)
        if np.abs(ours - theirs).max() > 1e-9 * np.ptp(ours) or (model.all_inputs[name].constant and powers.any()):
            return None
    squares = fit.coefficients[1:] ** 2
    involves = fit.basis.terms[1:, list(map(model.names.index, model.inputs.names))] > 0
    return ChaosVariance(
        physical_coefficients(fit)[0], fit.output.size * np.sqrt(squares.sum()), involves, squares / squares.sum()
    )
