"""The variance of a polynomial chaos expansion, read off its coefficients.

In an orthonormal basis, each term's part of the variance is the square of its coefficient. Sensitivity indices are then
sums of those squares (Sudret 2008, "Global sensitivity analysis using polynomial chaos expansions").
"""

import numpy as np

from ...inputs.joint import Inputs
from ...surrogates.chaos.estimator import PolynomialChaos, physical_coefficients
from ...surrogates.common.fits import Expansion
from ...surrogates.selection.auto import AutoSurrogate
from ...surrogates.selection.winner import Selection
from .adapter import Adapter
from .protocol import ChaosVariance

_COMPARED_SCORES = np.linspace(-6, 6, 25)  # the normal scores at which two laws' quantiles are compared
_SAME_LAW = 1e-9  # of their range: quantiles that differ by less are equal


def chaos_variance(model: Adapter) -> ChaosVariance | None:
    """Return the exact variance; None unless the model expands the output itself under these same independent laws."""
    chaos = model.model
    if not isinstance(chaos, AutoSurrogate | PolynomialChaos) or chaos.inputs is None:
        return None
    if not model.inputs.independent:
        return None
    if chaos.columns_.levels:  # a category's indicators are not independent
        return None
    fit = chaos.parts[0].fit
    if isinstance(fit, Selection) and list(fit.weights) == ["chaos"]:
        fit = fit.winner
    if not isinstance(fit, Expansion) or fit.output.log_sign or len(fit.coefficients) == 1:
        return None
    if not _is_orthonormal(fit, chaos.inputs, model):
        return None

    squares = fit.coefficients[1:] ** 2  # the first term is the constant
    random_columns = [model.names.index(name) for name in model.inputs.names]
    return ChaosVariance(
        mean=physical_coefficients(fit)[0],
        std=fit.output.size * np.sqrt(squares.sum()),
        involves=fit.basis.terms[1:, random_columns] > 0,
        shares=squares / squares.sum(),
    )


def _is_orthonormal(fit: Expansion, fitted_laws: Inputs, model: Adapter) -> bool:
    """Return whether the basis was built for the laws of this analysis, and has no term in a constant input."""
    for name, powers in zip(model.names, fit.basis.terms.T):
        law = model.all_inputs[name]
        quantiles = law.at_normal(_COMPARED_SCORES)
        fitted_quantiles = fitted_laws[name].at_normal(_COMPARED_SCORES)
        if np.abs(quantiles - fitted_quantiles).max() > _SAME_LAW * np.ptp(quantiles):
            return False
        if law.constant and powers.any():
            return False
    return True
