"""Variance shares read off a chaos expansion's coefficients."""

from dataclasses import dataclass

import numpy as np

from .._numeric import Array
from ..surrogates.auto import AutoSurrogate
from ..surrogates.chaos import PolynomialChaos, physical_coefficients
from ..surrogates.fits import Expansion
from .model import Model


@dataclass(frozen=True)
class Spectrum:
    mean: float
    std: float
    involves: Array  # (terms, d): whether each non-constant term depends on each input
    shares: Array  # of the variance


def spectrum(model: Model) -> Spectrum | None:
    """Only for an expansion of the output itself, orthonormal under these same independent laws."""
    chaos = model.surrogate
    if isinstance(chaos, AutoSurrogate) and len(chaos.weights_) == 1:
        chaos = chaos._leading()
    if not isinstance(chaos, PolynomialChaos) or chaos.inputs is None or not model.inputs.independent:
        return None
    fit, scores = chaos._fit, np.linspace(-6, 6, 25)
    if not isinstance(fit, Expansion) or fit.output.log_sign or len(fit.coefficients) == 1:
        return None
    for name, law in model.inputs.laws.items():
        ours, theirs = law._from_normal(scores), chaos.inputs[name]._from_normal(scores)
        if np.abs(ours - theirs).max() > 1e-9 * np.ptp(ours):
            return None
    squares = fit.coefficients[1:] ** 2
    involves = fit.basis.terms[1:, np.argsort(model.columns)] > 0
    return Spectrum(
        physical_coefficients(fit)[0], fit.output.size * np.sqrt(squares.sum()), involves, squares / squares.sum()
    )
