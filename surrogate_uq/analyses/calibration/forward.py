"""The forward model: what the emulator predicts for each experiment, given the unknowns.

The emulator gives the outputs as a sum of *modes*, and a prediction is a normal law for their *coefficients*. Its
covariance has up to three sources:

- the emulator's own error;
- the *nuisance inputs*, which take a new, unseen value in each experiment and are integrated out by quadrature;
- the *scattered* parameters, which differ between specimens. They are integrated out by linearising about each
  specimen's own values, as in Lindstrom and Bates' method for nonlinear mixed effects.

``U`` always holds n points in the sampler's coordinates, and ``u`` one such point.
"""

from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from .emulator import Emulator
from .unknowns import Unknowns

_DIFFERENCE_STEP = 0.02  # of a prior's standard deviation, for central differences; a tuning choice
_TYPICAL_NODES = (0.2, 0.8)  # the cumulative weights of the nodes at which the emulator's variance is computed


class Coefficients(NamedTuple):
    """The normal law of the modes' coefficients in one experiment, at each of n points."""

    mean: Array  # (n, modes)
    root: Array  # (n, modes, modes): the covariance is root @ root.T


class ForwardModel:
    """The predictions of an emulator for the experiments. With ``exact``, the emulator is taken to have no error."""

    def __init__(self, unknowns: Unknowns, emulator: Emulator, exact: bool) -> None:
        self.unknowns = unknowns
        self.emulator = emulator
        self.exact = exact

    def by_experiment(self, U: Array) -> dict[int, Coefficients]:
        """Return the law of the coefficients in each distinct experiment."""
        unknowns = self.unknowns
        computed: dict[bytes, Coefficients] = {}  # experiments with equal conditions and specimen values share one
        laws = {}
        for experiment in unknowns.distinct_experiments.tolist():
            conditions = [values[experiment] for values in unknowns.evidence.conditions.values()]
            key = bytes(np.append(conditions, unknowns.revision.specimen_values[experiment]))
            if key not in computed:
                computed[key] = self._coefficients(U, experiment)
            laws[experiment] = computed[key]
        return laws

    def moments(self, U: Array) -> tuple[Array, dict[int, Array]]:
        """Return the readings' means, shape (n, readings), and a root of each experiment's covariance about those.

        A root has shape (the experiment's readings, modes). The covariance is averaged over the rows of ``U``.
        """
        evidence = self.unknowns.evidence
        emulator = self.emulator
        means = np.empty((len(U), len(evidence.values)))
        roots = {}
        for experiment, (mean, root) in self.by_experiment(U).items():
            rows = self.unknowns.merged_experiment == experiment
            sites = evidence.site[rows]
            means[:, rows] = emulator.centre[sites] + mean @ emulator.modes[:, sites]
            covariance = np.mean(root @ root.transpose(0, 2, 1), axis=0)
            variances, axes = np.linalg.eigh(covariance)
            roots[experiment] = emulator.modes[:, sites].T @ axes * np.sqrt(np.maximum(variances, 0))
        return means, roots

    def draw(self, U: Array, rng: np.random.Generator) -> Array:
        """Return a plausible value of each reading, without its noise, for each point. The shape is (n, readings)."""
        evidence = self.unknowns.evidence
        draws = np.empty((len(U), len(evidence.values)))
        for experiment, (mean, root) in self.by_experiment(U).items():
            coefficients = mean + np.einsum("nij,nj->ni", root, rng.standard_normal(mean.shape))
            outputs = self.emulator.centre + coefficients @ self.emulator.modes
            rows = self.unknowns.merged_experiment == experiment
            draws[:, rows] = outputs[:, evidence.site[rows]]
        return draws

    def specimen_outputs(self, u: Array, experiment: int, values: Array) -> Array:
        """Return the outputs (m, sites) in an experiment, for m rows of ``values`` of the scattered parameters."""
        X = np.repeat(self.unknowns.points(u[None], experiment), len(values), axis=0)
        X[:, self.unknowns.scattered_columns] = values
        return self.emulator.centre + self.mean_coefficients(X) @ self.emulator.modes

    def specimen_fits(self, u: Array, specimen_values: Array) -> Array:
        """Return the model's value for each reading, given each specimen's values of the scattered parameters."""
        outputs = []
        for experiment, values in enumerate(specimen_values):
            outputs.append(self.specimen_outputs(u, experiment, values[None]))
        return np.vstack(outputs)[self.unknowns.merged_experiment, self.unknowns.evidence.site]

    def mean_coefficients(self, X: Array) -> Array:
        """Return the emulator's mean coefficients, shape (n, modes), at the simulator's inputs ``X``."""
        return self.emulator.mean(self.unknowns.inputs.columns.one_hot(X))

    def _coefficients(self, U: Array, experiment: int) -> Coefficients:
        """Return the law of the coefficients in one experiment."""
        unknowns = self.unknowns
        shared = U
        if len(unknowns.scatter) == len(unknowns.parameters):
            shared = U[:1]  # the specimens share no parameter, so the emulator's part is the same at every point
        mean, parts = self._over_nuisance_inputs(shared, experiment)
        if unknowns.scatter:
            slopes = self._scatter_slopes(shared, experiment)
            population_means = unknowns.parameter_values(U)[:, unknowns.scattered_places]
            offsets = population_means - unknowns.revision.specimen_values[experiment]
            mean = mean + (offsets[:, None] @ slopes)[:, 0]
            parts = np.broadcast_to(parts, (len(U), *parts.shape[1:]))
            parts = np.concatenate([parts, unknowns.scatter_stds(U)[..., None] * slopes], axis=1)
        return Coefficients(mean, _covariance_root(parts))

    def _over_nuisance_inputs(self, U: Array, experiment: int) -> tuple[Array, Array]:
        """Return the coefficients' mean (n, modes), and the independent parts of their error (n, parts, modes).

        There is a part for each mode, from the emulator. If the quadrature has several nodes, each adds a part.
        """
        unknowns = self.unknowns
        emulator = self.emulator
        nodes, weights = unknowns.nuisance_quadrature
        n = len(U)
        X = unknowns.points(np.tile(U, (len(nodes), 1)), experiment, np.repeat(nodes, n, axis=0))
        X = unknowns.inputs.columns.one_hot(X).reshape(len(nodes), n, -1)
        d = X.shape[2]

        # A standard deviation costs far more than a mean, and varies less, so two typical nodes give it.
        typical = np.unique(np.searchsorted(np.cumsum(weights), _TYPICAL_NODES))
        typical_means, stds = emulator.mean_std(X[typical].reshape(-1, d))
        variances = np.mean(stds.reshape(len(typical), n, -1) ** 2, axis=0) + emulator.inherited_stds**2
        emulator_parts = np.sqrt(variances)[:, None] * np.eye(len(emulator.modes))
        if self.exact:
            emulator_parts[:] = 0
        if len(nodes) == 1:
            return typical_means, emulator_parts

        means = emulator.mean(X.reshape(-1, d)).reshape(len(nodes), n, -1)
        mean = np.tensordot(weights, means, 1)
        nuisance_parts = (means - mean).transpose(1, 0, 2) * np.sqrt(weights)[:, None]
        return mean, np.concatenate([emulator_parts, nuisance_parts], axis=1)

    def _scatter_slopes(self, U: Array, experiment: int) -> Array:
        """Return the coefficients' derivatives by the scattered parameters, at this specimen's own values.

        The shape is (n, scattered parameters, modes).
        """
        unknowns = self.unknowns
        X = unknowns.points(U, experiment)
        slopes = []
        for column, prior_std in zip(unknowns.scattered_columns, unknowns.scattered_prior_stds):
            step = np.zeros(X.shape[1])
            step[column] = _DIFFERENCE_STEP * prior_std
            above, below = np.split(self.mean_coefficients(np.vstack([X + step, X - step])), 2)
            slopes.append((above - below) / (2 * _DIFFERENCE_STEP * prior_std))
        return np.stack(slopes, axis=1)


def _covariance_root(parts: Array) -> Array:
    """Return R, of shape (n, modes, modes), such that R Rᵀ = partsᵀ parts at each of the n points."""
    _, part_count, mode_count = parts.shape
    if part_count == mode_count:  # these are the emulator's parts alone, which are diagonal
        return parts
    if mode_count == 1:
        return np.linalg.norm(parts, axis=1, keepdims=True)
    return np.swapaxes(np.linalg.qr(parts, mode="r"), 1, 2)
