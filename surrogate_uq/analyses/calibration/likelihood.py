"""The likelihood of the measurements, with the emulator's error and the inputs that stay random integrated out.

An experiment's residual has covariance D + L Lᵀ, with D the noise and L a few columns: the emulator's modes and the
discrepancy. By Woodbury's identity only small Gram matrices enter, whatever the number of observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.numeric import Array
from ...inputs.joint import Inputs
from .emulator import Emulator
from .evidence import Evidence

# The priors of an unknown noise and of the discrepancy are log-normal: the median over the data's size, and the spread.
_NOISE_PRIOR, _DISCREPANCY_PRIOR = (0.03, 2.5), (0.1, 1.2)


@dataclass(frozen=True)
class Unknowns:
    """The sampler's coordinates, all standard normal a priori: the parameters, any unknown noises, the discrepancy."""

    inputs: Inputs
    parameters: list[str]
    evidence: Evidence
    discrepancy: bool

    @property
    def size(self) -> int:
        return len(self.parameters) + len(self.evidence.estimated) + self.discrepancy

    @cached_property
    def columns(self) -> list[int]:
        return list(map(self.inputs.names.index, self.parameters))

    @cached_property
    def others(self) -> list[int]:
        """The inputs that take a new value in each experiment."""
        return [
            k for k in self.inputs.random if self.inputs.names[k] not in (*self.parameters, *self.evidence.conditions)
        ]

    @cached_property
    def experiments(self) -> Array:
        """Each observation's. Without such inputs, experiments under the same conditions are one."""
        evidence = self.evidence
        if self.others:
            return evidence.experiment
        table = np.column_stack([np.zeros(evidence.experiment.max() + 1), *evidence.conditions.values()])
        _, first, same = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first[same.ravel()][evidence.experiment]

    @cached_property
    def nodes(self) -> Array:
        """Equally weighted scores of the other inputs, with the exact mean and variance."""
        steps = np.sqrt(len(self.others)) * np.eye(len(self.others))
        return np.vstack([steps, -steps]) if self.others else np.zeros((1, 0))

    def points(self, U: Array, experiment: Array | int, others: Array) -> Array:
        Z = np.zeros((len(U), len(self.inputs)))
        Z[:, self.columns], Z[:, self.others] = U[:, : len(self.parameters)], others
        X = self.inputs.at_normal(Z)
        for name, values in self.evidence.conditions.items():
            X[:, self.inputs.names.index(name)] = values[experiment]
        return X

    def noises(self, U: Array) -> Array:
        unknown = self.evidence.estimated
        return (
            _NOISE_PRIOR[0]
            * self.evidence.sizes[unknown]
            * np.exp(_NOISE_PRIOR[1] * U[:, len(self.parameters) :][:, : len(unknown)])
        )

    def discrepancies(self, U: Array) -> Array:
        return _DISCREPANCY_PRIOR[0] * np.exp(_DISCREPANCY_PRIOR[1] * U[:, -1])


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
        unknowns, nodes = self.unknowns, self.unknowns.nodes
        X = unknowns.points(np.tile(U, (len(nodes), 1)), experiment, np.repeat(nodes, len(U), axis=0))
        means, stds = (
            part.reshape(len(nodes), len(U), -1) for part in self.emulator.codes(unknowns.inputs.columns.one_hot(X))
        )
        mean, own = (
            means.mean(axis=0),
            np.sqrt(np.mean(stds**2, axis=0))[:, None] * np.eye(means.shape[2]) * (not self.exact),
        )
        if len(nodes) == 1:
            return mean, own
        moves = (means - mean).transpose(1, 0, 2) / np.sqrt(len(nodes))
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
