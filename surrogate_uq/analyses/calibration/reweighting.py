"""Readings whose weights depend on the parameters: their noise is proportional to the prediction, or heavy-tailed.

Student's law is a normal one whose precision is Gamma-distributed. Each reading is given its expected precision, as in
iteratively reweighted least squares, and a term is added that makes the likelihood exactly Student's wherever the
emulator has no error (Lange, Little and Taylor 1989).

An *innovation* is the part of a residual that the one before it on its curve does not predict, scaled by the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.numeric import Array
from .misfit import diagonals

STUDENT_FREEDOM = 4  # the value that Lange, Little and Taylor advise
_REWEIGHTINGS = 2  # after which the weights move the likelihood by far less than its sampling error


@dataclass(frozen=True)
class ReweightedReadings:
    """Some readings of one experiment. Each array has a row for each reading.

    The prediction is ``centre + columns @ coefficients``. A reading has the variance
    ``constant + relative × prediction²``, times the variance of its ``group``.
    """

    values: Array
    centre: Array
    columns: Array  # (readings, terms): the emulator's modes, then the discrepancy's basis
    constant: Array
    relative: Array
    group: Array
    previous: Array  # the index of the reading before each on its curve
    correlation: Array  # of the noise with that reading's; 0 if there is none
    heavy_tailed: bool

    def gram(self, means: Array, roots: Array, group_variances: Array, pilot: Array) -> tuple[Array, Array]:
        """Return the Gram matrices of the whitened [model's errors, residual], and the noise's log determinant.

        At each of n points, the coefficients have ``means`` (n, terms), and errors of ``roots`` (n, terms, terms) times
        standard normals. ``group_variances`` has shape (n, groups). The results have shapes (n, terms + 1, terms + 1)
        and (n,).

        The weights follow the prediction once its errors have taken their likeliest values. Those come from ``pilot``,
        which is the same Gram matrix with fixed weights. Otherwise a wrong prediction would get both a large noise
        and, through its errors, a close fit.
        """
        residuals = self.values - self.centre - means @ self.columns.T
        noise = residuals - self._likeliest_errors(pilot, roots)
        # The corrected prediction is the reading less its noise.
        variances = (self.constant + self.relative * (self.values - noise) ** 2) * group_variances[:, self.group]
        if self.heavy_tailed:
            variances *= 1 - 2 / STUDENT_FREEDOM  # the squared scale of a Student's law with that variance
        whitening = _Whitening(self, variances**-0.5)
        log_determinant = np.log(variances).sum(axis=1) + np.log1p(-(self.correlation**2)).sum()
        innovations = whitening.apply(residuals)
        if not self.heavy_tailed:
            return self._weighted_gram(whitening, innovations, 1.0, roots), log_determinant

        for _ in range(_REWEIGHTINGS):
            squares = whitening.apply(noise) ** 2
            weights = (STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + squares)
            gram = self._weighted_gram(whitening, innovations, weights, roots)
            noise = residuals - self._likeliest_errors(gram, roots)
        # This is −2 × Student's log density, less the weighted square that the Gram matrix already holds.
        student_terms = (STUDENT_FREEDOM + 1) * np.log1p(squares / STUDENT_FREEDOM) - weights * squares
        return gram, log_determinant + student_terms.sum(axis=1)

    def _likeliest_errors(self, gram: Array, roots: Array) -> Array:
        """Return the posterior mean of the prediction's error, shape (n, readings), by ridge regression."""
        normal_matrix = gram[:, :-1, :-1] + np.eye(roots.shape[1])
        scores = np.linalg.solve(normal_matrix, gram[:, :-1, -1:])
        return (roots @ scores)[..., 0] @ self.columns.T

    @cached_property
    def _own_products(self) -> Array:
        """The upper triangle of c cᵀ for each reading's row c of ``columns``, shape (readings, pairs of terms)."""
        i, j = np.triu_indices(self.columns.shape[1])
        return self.columns[:, i] * self.columns[:, j]

    @cached_property
    def _cross_products(self) -> Array:
        """The upper triangle of c pᵀ + p cᵀ, where c is a reading's row of ``columns`` and p the previous one's."""
        i, j = np.triu_indices(self.columns.shape[1])
        current = self.columns
        previous = self.columns[self.previous]
        return current[:, i] * previous[:, j] + previous[:, i] * current[:, j]

    def _weighted_gram(
        self, whitening: "_Whitening", innovations: Array, weights: Array | float, roots: Array
    ) -> Array:
        """Return Σ weight × v vᵀ over the readings, where v is a reading's whitened [model's errors, residual].

        A whitened row of ``columns`` is a c + b p, where only the factors a and b depend on the point. Its square is
        expanded as a² c cᵀ + b² p pᵀ + a b (c pᵀ + p cᵀ), so that one matrix product serves all the points.
        """
        n, terms = roots.shape[:2]
        linked = np.flatnonzero(self.correlation)
        weighted_innovations = weights * innovations

        own_weights = weights * whitening.on_own**2
        own_weights[:, self.previous[linked]] += (weights * whitening.on_previous**2).take(linked, axis=1)
        triangles = own_weights @ self._own_products
        columns_by_residual = (weighted_innovations * whitening.on_own) @ self.columns
        if len(linked):
            triangles += (weights * whitening.on_own * whitening.on_previous) @ self._cross_products
            columns_by_residual += (weighted_innovations * whitening.on_previous) @ self.columns[self.previous]

        i, j = np.triu_indices(terms)
        columns_by_columns = np.empty((n, terms, terms))
        columns_by_columns[:, i, j] = triangles
        columns_by_columns[:, j, i] = triangles

        errors_by_residual = np.einsum("ni,nij->nj", columns_by_residual, roots)
        gram = np.empty((n, terms + 1, terms + 1))
        gram[:, :-1, :-1] = roots.transpose(0, 2, 1) @ columns_by_columns @ roots
        gram[:, -1, :-1] = errors_by_residual
        gram[:, :-1, -1] = errors_by_residual
        gram[:, -1, -1] = np.einsum("nr,nr->n", weighted_innovations, innovations)
        diagonals(gram)[:] *= 1 + 1e-12  # so that rounding leaves it positive definite
        return gram


class _Whitening:
    """An innovation is ``on_own`` times a reading's residual, plus ``on_previous`` times the previous reading's.

    These factors, like ``inverse_stds``, have shape (n, readings).
    """

    def __init__(self, readings: ReweightedReadings, inverse_stds: Array) -> None:
        unpredicted = np.sqrt(1 - readings.correlation**2)
        self.previous = readings.previous
        self.on_own = inverse_stds / unpredicted
        self.on_previous = inverse_stds.take(self.previous, axis=1) * (-readings.correlation / unpredicted)

    def apply(self, residuals: Array) -> Array:
        """Return the innovations of ``residuals`` (n, readings)."""
        return self.on_own * residuals + self.on_previous * residuals.take(self.previous, axis=1)
