"""The likelihood of the measurements, with the emulator's error and the inputs that stay random integrated out.

An experiment's residual has covariance D + L Lᵀ, with D the noise and L a few columns: the emulator's modes and the
discrepancy. By Woodbury's identity only small Gram matrices enter, whatever the number of observations. A parameter
that differs between specimens is integrated out by linearising about each specimen's own value, as in Lindstrom and
Bates' method for nonlinear mixed effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...core.numeric import Array
from .emulator import Emulator
from .evidence import STUDENT
from .noise import Form, Series, log_prior
from .reweighting import Readings
from .unknowns import Unknowns

_WALL = 10.0  # in log likelihood, one deviation outside a trust region
_SECANT = 0.02  # of a prior's deviation


@dataclass(frozen=True)
class Terms:
    """Under one variant of the noise: for each experiment and point, the Gram matrix of [modes, discrepancy, residual].

    A censored reading is taken on its own, with the distance by which the model is on its side of the limit.
    """

    grams: list[Array]
    modes: int
    noise_determinant: Array
    margins: Array
    noise_variances: Array
    model_variances: Array

    def gaussian(self, power: float = 1.0) -> tuple[Array, Array]:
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
        beyond = special.log_ndtr(self.margins / np.sqrt(self.noise_variances / power + self.model_variances))
        return beyond.sum(axis=1) - np.sum(self.gaussian(power), axis=0) / 2


@dataclass(frozen=True)
class Misfit:
    variants: list[Terms]
    log_priors: Array
    penalties: Array | float  # for being outside the emulator's trust region

    def of_each(self, power: float = 1.0) -> Array:
        """Shape (variants, points)."""
        return np.array([terms.log_likelihood(power) for terms in self.variants]) + power * self.log_priors[:, None]

    def log_likelihood(self, power: float) -> Array:
        return np.logaddexp.reduce(self.of_each(power), axis=0) - self.penalties * min(1e6 * power, 1)


@dataclass(frozen=True)
class _Variant:
    """``sizes`` are the readings' deviations; where that is estimated, over the innovations' typical one."""

    sizes: Array
    grams: dict[int, Array]  # by experiment: of the readings with a stated noise, then of each other output's
    floors: Array  # for each of those outputs, the variance of what the emulator's modes leave out
    reweighted: dict[int, Readings]  # by experiment: those that the Gram matrices leave out, as their weights move
    pilots: dict[int, Array]  # for those experiments, as ``grams`` with all their readings at fixed weights
    counts: Array  # of each other output's readings in the Gram matrices


class Likelihood:
    def __init__(self, unknowns: Unknowns, emulator: Emulator, exact: bool = False) -> None:
        """``exact`` leaves the emulator's error out."""
        self.unknowns, self.emulator, self.exact, evidence = unknowns, emulator, exact, unknowns.evidence
        self.basis = evidence.discrepancy_basis() if unknowns.discrepancy else np.zeros((len(evidence.values), 0))
        self.rest = emulator.rest[evidence.site] * (not exact)
        known = np.isfinite(evidence.noise)
        self.groups = np.array([known, *(~known & (evidence.output == k) for k in evidence.estimated)])
        self.experiments = np.unique(unknowns.experiments).tolist()
        self.variants = [self._variant(forms) for forms in unknowns.revision.variants]
        priors = np.array([sum(map(log_prior, forms)) for forms in unknowns.revision.variants], float)
        self.log_priors = priors - priors[0]

    def _variant(self, forms: tuple[Form, ...]) -> _Variant:
        unknowns, emulator, evidence = self.unknowns, self.emulator, self.unknowns.evidence
        W = np.column_stack(
            [emulator.shapes.T[evidence.site], self.basis, evidence.values - emulator.centre[evidence.site]]
        )
        sizes = np.hypot(unknowns.stated_noise, self.rest)
        # Each reading's variance is constant + relative × prediction², times that of its group.
        constant = np.maximum(evidence.noise, 1e-6 * evidence.sizes[evidence.output]) ** 2 + self.rest**2
        relative = evidence.relative**2
        correlations = np.full(len(sizes), evidence.correlation or 0.0)
        floors = []
        stated = np.flatnonzero(self.groups[0] & unknowns.used)
        W[stated] = self.whitened_as_stated(W[stated], stated)
        for form, group in zip(forms, self.groups[1:]):
            rows = np.flatnonzero(group & unknowns.used)
            sizes[group] = form.sizes(unknowns.revision.fitted[group])
            W[rows], scales = Series.of(evidence, rows).whitened(W[rows], sizes[rows], form.correlation)
            # Every form then has the same determinant, and about the same best scale.
            typical = np.exp(np.mean(np.log(scales)))
            W[rows], sizes[group] = W[rows] * typical, sizes[group] / typical
            floors.append(np.mean((self.rest[rows] * typical / scales) ** 2))
            constant[group], relative[group] = np.divide(form.parts(unknowns.revision.fitted[group]), typical**2)
            correlations[group] = form.correlation
        # An output's readings stay together, since each may be correlated with the one before.
        moves = np.isin(evidence.output, evidence.output[relative > 0]) | (evidence.noise_law == STUDENT)
        grams, reweighted, pilots = {}, {}, {}
        for experiment in self.experiments:
            own = unknowns.used & (unknowns.experiments == experiment)
            grams[experiment] = np.array([W[rows].T @ W[rows] for rows in self.groups & own & ~moves])
            if len(rows := np.flatnonzero(own & moves)):
                reweighted[experiment] = self._readings(rows, constant, relative, correlations)
                pilots[experiment] = np.array([W[rows].T @ W[rows] for rows in self.groups & own])
        fixed_counts = (self.groups[1:] & unknowns.used & ~moves).sum(axis=1)
        return _Variant(sizes, grams, np.array(floors), reweighted, pilots, fixed_counts)

    def _readings(self, rows: Array, constant: Array, relative: Array, correlations: Array) -> Readings:
        evidence = self.unknowns.evidence
        sites = evidence.site[rows]
        series = Series.of(evidence, rows)
        return Readings(
            values=evidence.values[rows],
            centre=self.emulator.centre[sites],
            columns=np.column_stack([self.emulator.shapes.T[sites], self.basis[rows]]),
            constant=constant[rows],
            relative=relative[rows],
            group=self.groups[:, rows].argmax(axis=0),
            previous=series.previous,
            memory=correlations[rows] ** series.gaps,
            heavy_tailed=evidence.noise_law == STUDENT,
        )

    def whitened_as_stated(self, A: Array, rows: Array) -> Array:
        """``A`` has a row for each of these readings."""
        evidence, sizes = self.unknowns.evidence, np.hypot(self.unknowns.stated_noise, self.rest)[rows]
        if evidence.covariance is None:
            return Series.of(evidence, rows).whitened(A, sizes, evidence.correlation or 0.0)[0]
        whitened = np.empty(A.shape)
        for own in evidence.experiment[rows] == np.unique(evidence.experiment[rows])[:, None]:
            sites = evidence.site[rows[own]]
            root = np.linalg.cholesky(evidence.covariance[np.ix_(sites, sites)] + np.diag(self.rest[rows[own]] ** 2))
            whitened[own] = linalg.solve_triangular(root, A[own], lower=True)
        return whitened

    def noise_of(self, U: Array, variant: int = 0) -> Array:
        """Each reading's deviation, shape (n, readings)."""
        return np.column_stack([np.ones(len(U)), self.unknowns.noises(U)]) @ self.groups * self.variants[variant].sizes

    def codes(self, U: Array, experiment: int) -> tuple[Array, Array]:
        """Their mean (n, modes), and a factor of their covariance (n, modes, modes)."""
        unknowns = self.unknowns
        # With no parameter that the specimens share, the emulator's part is the same at every point.
        shared = U[:1] if len(unknowns.scatter) == len(unknowns.parameters) else U
        mean, parts = self._over_other_inputs(shared, experiment)
        if unknowns.scatter:
            slopes = self._slopes(shared, experiment)
            offsets = unknowns.values(U)[:, unknowns.scattered] - unknowns.revision.anchors[experiment]
            mean = mean + (offsets[:, None] @ slopes)[:, 0]
            parts = np.concatenate(
                [np.broadcast_to(parts, (len(U), *parts.shape[1:])), unknowns.spreads(U)[..., None] * slopes], 1
            )
        if parts.shape[1] == parts.shape[2]:
            return mean, parts
        if parts.shape[2] == 1:
            return mean, np.linalg.norm(parts, axis=1, keepdims=True)
        return mean, np.swapaxes(np.linalg.qr(parts, mode="r"), 1, 2)

    def _over_other_inputs(self, U: Array, experiment: int) -> tuple[Array, Array]:
        """The codes' mean, and independent parts of their error (n, parts, modes)."""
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
        return mean, np.concatenate([own, moves], axis=1)

    def _slopes(self, U: Array, experiment: int) -> Array:
        """Of the codes to the scattered parameters, at this specimen's values. Shape (n, scattered, modes)."""
        unknowns, X, slopes = self.unknowns, self.unknowns.points(U, experiment), []
        for place, size in zip(unknowns.scattered, unknowns.prior_spreads):
            step = _SECANT * size * (np.arange(X.shape[1]) == unknowns.columns[place])
            up, down = np.split(
                self.emulator.mean_codes(unknowns.inputs.columns.one_hot(np.vstack([X + step, X - step]))), 2
            )
            slopes.append((up - down) / (2 * _SECANT * size))
        return np.stack(slopes, axis=1)

    def of_specimen(self, u: Array, experiment: int, values: Array) -> Array:
        """The output at the sites, for each row of values of the scattered parameters."""
        unknowns, emulator = self.unknowns, self.emulator
        X = np.repeat(unknowns.points(u[None], experiment), len(values), axis=0)
        X[:, np.array(unknowns.columns)[unknowns.scattered]] = values
        return emulator.centre + emulator.mean_codes(unknowns.inputs.columns.one_hot(X)) @ emulator.shapes

    def at_anchors(self, u: Array, anchors: Array) -> Array:
        """Each reading's value for its own specimen."""
        outputs = np.vstack([self.of_specimen(u, e, values[None]) for e, values in enumerate(anchors)])
        return outputs[self.unknowns.experiments, self.unknowns.evidence.site]

    def _each_experiment(self, U: Array) -> dict[int, tuple[Array, Array]]:
        known, found = dict[bytes, tuple[Array, Array]](), {}
        for experiment in self.experiments:
            settings = [values[experiment] for values in self.unknowns.evidence.conditions.values()]
            key = bytes(np.append(settings, self.unknowns.revision.anchors[experiment]))
            found[experiment] = known[key] = known.get(key) or self.codes(U, experiment)
        return found

    def at(self, U: Array) -> Misfit:
        unknowns, K, J, U = self.unknowns, len(self.emulator.processes), self.basis.shape[1], np.clip(U, -8, 8)
        codes, T = self._each_experiment(U), np.zeros((len(U), K + J + 1, K + J + 1))
        T[:, K:-1, K:-1], T[:, -1, -1] = unknowns.discrepancies(U)[:, None, None] * np.eye(J) if J else 0, 1
        censored = np.flatnonzero(unknowns.evidence.side)
        margins, model_variances = self._beyond_limits(U, codes, censored)
        found = []
        for k, variant in enumerate(self.variants):
            variances = unknowns.noises(U) ** 2 + variant.floors
            precisions, grams = np.column_stack([np.ones(len(U)), 1 / variances]), []
            determinant = np.log(variances) @ variant.counts
            for experiment, parts in variant.grams.items():
                mean, T[:, :K, :K] = codes[experiment]
                T[:, :K, -1] = -mean
                grams.append(_projected(parts, precisions, T))
                if experiment in variant.reweighted:
                    pilot = _projected(variant.pilots[experiment], precisions, T)
                    readings = variant.reweighted[experiment]
                    more, logs = readings.gram(-T[:, :-1, -1], T[:, :-1, :-1], 1 / precisions, pilot)
                    grams[-1] += more
                    determinant = determinant + logs
            noise = self.noise_of(U, k)[:, censored] ** 2 if len(censored) else margins
            found.append(Terms(grams, K, determinant, margins, noise, model_variances))
        region = self.emulator.region
        outside = region.excess(unknowns.inputs.columns.one_hot(unknowns.points(U, 0))) if region else 0.0
        return Misfit(found, self.log_priors, _WALL * outside**2)

    def _beyond_limits(self, U: Array, codes: dict[int, tuple[Array, Array]], censored: Array) -> tuple[Array, Array]:
        unknowns, evidence = self.unknowns, self.unknowns.evidence
        margins, variances = np.zeros((2, len(U), len(censored)))
        for experiment in np.unique(unknowns.experiments[censored]):
            own = unknowns.experiments[censored] == experiment
            (mean, root), rows = codes[experiment], censored[own]
            sites = evidence.site[rows]
            shapes = self.emulator.shapes[:, sites]
            margins[:, own] = evidence.side[rows] * (
                self.emulator.centre[sites] + mean @ shapes - evidence.values[rows]
            )
            variances[:, own] = np.sum((root.transpose(0, 2, 1) @ shapes) ** 2, axis=1)
        if self.basis.size:
            variances += np.outer(unknowns.discrepancies(U) ** 2, np.sum(self.basis[censored] ** 2, axis=1))
        return margins, variances

    def __call__(self, U: Array, power: float = 1.0) -> Array:
        return np.concatenate([self.at(U[k : k + 1024]).log_likelihood(power) for k in range(0, len(U), 1024)])

    def moments(self, U: Array) -> tuple[Array, dict[int, Array]]:
        """The readings' means (n, readings); and a factor of each experiment's covariance about those."""
        unknowns, means, roots = self.unknowns, np.empty((len(U), len(self.unknowns.evidence.values))), {}
        for experiment, (mean, root) in self._each_experiment(U).items():
            rows = unknowns.experiments == experiment
            sites = unknowns.evidence.site[rows]
            means[:, rows] = self.emulator.centre[sites] + mean @ self.emulator.shapes[:, sites]
            values, vectors = np.linalg.eigh(np.mean(root @ root.transpose(0, 2, 1), axis=0))
            roots[experiment] = self.emulator.shapes[:, sites].T @ vectors * np.sqrt(np.maximum(values, 0))
        return means, roots

    def predictions(self, U: Array, rng: np.random.Generator) -> Array:
        """Shape (n, observations): plausible outputs without the noise."""
        unknowns, found = self.unknowns, np.empty((len(U), len(self.unknowns.evidence.values)))
        for experiment, (mean, root) in self._each_experiment(U).items():
            rows = unknowns.experiments == experiment
            codes = mean + np.einsum("nij,nj->ni", root, rng.standard_normal(mean.shape))
            found[:, rows] = (self.emulator.centre + codes @ self.emulator.shapes)[:, unknowns.evidence.site[rows]]
        return found


def _projected(parts: Array, precisions: Array, T: Array) -> Array:
    """Tᵀ G T at each point, where G is the sum of the groups' Gram matrices ``parts`` times their ``precisions``."""
    gram = np.tensordot(precisions, parts, 1) if len(parts) > 1 else parts
    projected = T.transpose(0, 2, 1) @ gram @ T
    rounding = 1e-13 * (np.einsum("nii->ni", gram)[:, None] @ T**2)[:, 0]
    np.einsum("nii->ni", projected)[:] += rounding
    return projected
