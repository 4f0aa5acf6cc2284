"""Readings whose weights depend on the parameters: their noise is proportional to the prediction, or heavy-tailed.

Student's law is a normal one whose precision is Gamma-distributed. Each reading is given its expected precision, as in
iteratively reweighted least squares, and a term is added that makes the likelihood exactly Student's wherever the
emulator has no error (Lange, Little and Taylor 1989).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.numeric import Array

STUDENT_FREEDOM = 4  # the value that Lange, Little and Taylor advise
_REWEIGHTINGS = 2  # after which the weights move the likelihood by far less than its sampling error


@dataclass(frozen=True)
class Readings:
    """Some of one experiment's. Each has the variance ``constant`` + ``relative`` × prediction², times its group's."""

    values: Array
    centre: Array  # the prediction is centre + columns @ coefficients
    columns: Array  # (readings, terms): the emulator's modes, then the discrepancy's
    constant: Array
    relative: Array
    group: Array
    previous: Array  # the reading before each on its curve
    memory: Array  # the noise's correlation with that one, 0 if there is none
    heavy_tailed: bool

    def gram(self, means: Array, roots: Array, variances: Array, pilot: Array) -> tuple[Array, Array]:
        """The Gram matrix of the whitened [error terms, residual] at n points, and their noise's log determinant.

        The coefficients have ``means`` (n, terms), and errors of ``roots`` (n, terms, terms) times standard normals.
        ``variances`` has a column for each group. The weights follow the prediction once its errors have taken their
        likeliest values, which come from ``pilot``: the same Gram matrix with fixed weights. Otherwise a wrong
        prediction would get both a large noise and, through its errors, a close fit.
        """
        residuals = self.values - self.centre - means @ self.columns.T
        left = residuals - self._likeliest_errors(pilot, roots)
        squares = (self.constant + self.relative * (self.values - left) ** 2) * variances[:, self.group]
        if self.heavy_tailed:
            squares *= 1 - 2 / STUDENT_FREEDOM  # the scale that has this standard deviation
        whitening = _Whitening(self, squares**-0.5)
        determinant = np.log(squares).sum(axis=1) + np.log1p(-(self.memory**2)).sum()
        innovations = whitening.of(residuals)
        if not self.heavy_tailed:
            return self._weighted_gram(whitening, innovations, 1.0, roots), determinant
        for _ in range(_REWEIGHTINGS):
            squares = whitening.of(left) ** 2
            weights = (STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + squares)
            gram = self._weighted_gram(whitening, innovations, weights, roots)
            left = residuals - self._likeliest_errors(gram, roots)
        beyond_normal = (STUDENT_FREEDOM + 1) * np.log1p(squares / STUDENT_FREEDOM) - weights * squares
        return gram, determinant + beyond_normal.sum(axis=1)

    def _likeliest_errors(self, gram: Array, roots: Array) -> Array:
        """Of the prediction, shape (n, readings)."""
        scores = np.linalg.solve(gram[:, :-1, :-1] + np.eye(roots.shape[1]), gram[:, :-1, -1:])
        return (roots @ scores)[..., 0] @ self.columns.T

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """The upper triangles of each row of ``columns`` times itself; and times the previous one, made symmetric."""
        i, j = np.triu_indices(self.columns.shape[1])
        now = self.columns
        before = self.columns[self.previous]
        return now[:, i] * now[:, j], now[:, i] * before[:, j] + before[:, i] * now[:, j]

    def _weighted_gram(
        self, whitening: "_Whitening", innovations: Array, weights: Array | float, roots: Array
    ) -> Array:
        """Σ weight × v vᵀ over the whitened rows v, as one matrix product for all the points."""
        n, terms = roots.shape[:2]
        own_products, mixed_products = self._products
        weighted = weights * innovations
        diagonal = weights * whitening.own**2
        linked = np.flatnonzero(self.memory)
        diagonal[:, self.previous[linked]] += (weights * whitening.passed**2).take(linked, axis=1)
        triangles = diagonal @ own_products
        with_residual = (weighted * whitening.own) @ self.columns
        if len(linked):
            triangles += (weights * whitening.own * whitening.passed) @ mixed_products
            with_residual += (weighted * whitening.passed) @ self.columns[self.previous]
        i, j = np.triu_indices(terms)
        of_columns = np.empty((n, terms, terms))
        of_columns[:, i, j] = of_columns[:, j, i] = triangles
        gram = np.empty((n, terms + 1, terms + 1))
        gram[:, :-1, :-1] = roots.transpose(0, 2, 1) @ of_columns @ roots
        gram[:, -1, :-1] = gram[:, :-1, -1] = np.einsum("ni,nij->nj", with_residual, roots)
        gram[:, -1, -1] = np.einsum("nr,nr->n", weighted, innovations)
        np.einsum("nii->ni", gram)[:] *= 1 + 1e-12  # so that rounding leaves it positive definite
        return gram


class _Whitening:
    """An innovation is ``own`` times a reading's residual, plus ``passed`` times the previous one's."""

    def __init__(self, readings: Readings, inverse_stds: Array) -> None:
        self.previous = readings.previous
        fresh = np.sqrt(1 - readings.memory**2)
        self.own = inverse_stds / fresh
        self.passed = inverse_stds.take(self.previous, axis=1) * (-readings.memory / fresh)

    def of(self, residuals: Array) -> Array:
        return self.own * residuals + self.passed * residuals.take(self.previous, axis=1)
