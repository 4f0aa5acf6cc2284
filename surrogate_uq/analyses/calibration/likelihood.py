"""The likelihood of the measurements, with the emulator's error and the inputs that stay random integrated out.

An experiment's residual has covariance D + L Lᵀ, with D the noise and L a few columns: the emulator's modes and the
discrepancy. By Woodbury's identity only small Gram matrices enter, whatever the number of observations.
"""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from .emulator import Emulator
from .unknowns import Unknowns


@dataclass(frozen=True)
class Misfit:
    """For each experiment and point, the Gram matrix of [modes, discrepancy, residual] under the noise."""

    grams: list[Array]
    modes: int
    noise_determinant: Array

    def terms(self, power: float = 1.0) -> tuple[Array, Array]:
        """χ², and the logarithm of the covariance's determinant, with the noise's variance divided by ``power``."""
        K, determinant = self.modes, power * self.noise_determinant
        unit, shared = np.eye(self.grams[0].shape[1] - K), np.zeros(1)
        for gram in self.grams:
            root = np.linalg.cholesky(power * gram + np.eye(gram.shape[1]))
            determinant = determinant + 2 * np.log(np.einsum("nii->ni", root)[:, :K]).sum(axis=1)
            shared = shared + root[:, K:, K:] @ root[:, K:, K:].transpose(0, 2, 1) - unit
        diagonal = np.einsum("nii->ni", np.linalg.cholesky(shared * (1 + 1e-13 * unit) + unit))
        return diagonal[:, -1] ** 2 - 1, determinant + 2 * np.log(diagonal[:, :-1]).sum(axis=1)

    def log_likelihood(self, power: float) -> Array:
        return -np.sum(self.terms(power), axis=0) / 2


class Likelihood:
    def __init__(self, unknowns: Unknowns, emulator: Emulator, exact: bool = False) -> None:
        """``exact`` leaves the emulator's error out."""
        self.unknowns, self.emulator, self.exact, evidence = unknowns, emulator, exact, unknowns.evidence
        self.basis = evidence.discrepancy_basis() if unknowns.discrepancy else np.zeros((len(evidence.values), 0))
        W = np.column_stack(
            [emulator.shapes.T[evidence.site], self.basis, evidence.values - emulator.centre[evidence.site]]
        )
        known = np.isfinite(evidence.noise)
        W /= np.where(known, np.hypot(evidence.noise, emulator.rest[evidence.site] * (not exact)), 1)[:, None]
        groups = np.array([known, *(~known & (evidence.output == k) for k in evidence.estimated)])
        self.counts = groups[1:].sum(axis=1)
        self.floors = np.array(
            [np.mean(emulator.rest[evidence.site[group]] ** 2) * (not exact) for group in groups[1:]]
        )
        self.grams = {
            int(e): np.array([W[rows].T @ W[rows] for rows in groups & (unknowns.experiments == e)])
            for e in np.unique(unknowns.experiments)
        }

    def codes(self, U: Array, experiment: int) -> tuple[Array, Array]:
        """Their mean (n, modes), and a factor of their covariance (n, modes, modes)."""
        unknowns, emulator, (nodes, weights) = self.unknowns, self.emulator, self.unknowns.quadrature
        X = unknowns.points(np.tile(U, (len(nodes), 1)), experiment, np.repeat(nodes, len(U), axis=0))
        X = unknowns.inputs.columns.one_hot(X).reshape(len(nodes), len(U), -1)
        # A deviation costs far more than a mean, and varies less, so two nodes of typical weight give it.
        typical = np.unique(np.searchsorted(np.cumsum(weights), [0.2, 0.8]))
        means, stds = (
            part.reshape(len(typical), len(U), -1) for part in emulator.codes(X[typical].reshape(-1, X.shape[2]))
        )
        variances = np.mean(stds**2, axis=0) + emulator.inherited**2
        own = np.sqrt(variances)[:, None] * np.eye(means.shape[2]) * (not self.exact)
        if len(nodes) == 1:
            return means[0], own
        means = emulator.mean_codes(X.reshape(-1, X.shape[2])).reshape(len(nodes), len(U), -1)
        mean = np.tensordot(weights, means, 1)
        moves = (means - mean).transpose(1, 0, 2) * np.sqrt(weights)[:, None]
        return mean, np.swapaxes(np.linalg.qr(np.concatenate([own, moves], axis=1), mode="r"), 1, 2)

    def at(self, U: Array) -> "Misfit":
        unknowns, K, J, U = self.unknowns, len(self.emulator.processes), self.basis.shape[1], np.clip(U, -8, 8)
        variances = unknowns.noises(U) ** 2 + self.floors
        precisions, T = np.column_stack([np.ones(len(U)), 1 / variances]), np.zeros((len(U), K + J + 1, K + J + 1))
        T[:, K:-1, K:-1], T[:, -1, -1] = unknowns.discrepancies(U)[:, None, None] * np.eye(J) if J else 0, 1
        known, grams = dict[bytes, tuple[Array, Array]](), []
        for experiment, parts in self.grams.items():
            key = bytes(np.array([values[experiment] for values in unknowns.evidence.conditions.values()]))
            mean, T[:, :K, :K] = known[key] = known.get(key) or self.codes(U, experiment)
            T[:, :K, -1] = -mean
            gram = np.tensordot(precisions, parts, 1) if len(parts) > 1 else parts
            grams.append(T.transpose(0, 2, 1) @ gram @ T)
            np.einsum("nii->ni", grams[-1])[:] += 1e-13 * (np.einsum("nii->ni", gram)[:, None] @ T**2)[:, 0]  # rounding
        return Misfit(grams, K, np.log(variances) @ self.counts)

    def __call__(self, U: Array, power: float = 1.0) -> Array:
        return np.concatenate([self.at(U[k : k + 1024]).log_likelihood(power) for k in range(0, len(U), 1024)])

    def predictions(self, U: Array, rng: np.random.Generator) -> Array:
        """Shape (n, observations): plausible outputs without the noise."""
        unknowns, found = self.unknowns, np.empty((len(U), len(self.unknowns.evidence.values)))
        for experiment in self.grams:
            (mean, root), rows = self.codes(U, experiment), unknowns.experiments == experiment
            codes = mean + np.einsum("nij,nj->ni", root, rng.standard_normal(mean.shape))
            found[:, rows] = (self.emulator.centre + codes @ self.emulator.shapes)[:, unknowns.evidence.site[rows]]
        return found
