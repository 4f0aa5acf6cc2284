"""What a calibration does not know, and the standard normal coordinates in which it is sampled.

A *parameter* is an input whose law (its distribution) is to be learnt. A *scattered* parameter has its own value in
each experiment, which is then called a specimen. A *nuisance input* is a random input that is neither a parameter nor a
condition that the experiments set: it takes a new, unseen value in each of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from .evidence import Evidence
from .measurements import UNCENSORED
from .noise import NoiseForm, NoiseModel


class _LogNormalPrior(NamedTuple):
    """The prior of a standard deviation, whose median is given as a share of some natural scale."""

    median: float
    log_std: float

    def at_normal(self, scores: Array, scale: Array | float = 1.0) -> Array:
        return self.median * scale * np.exp(self.log_std * scores)


# These priors are meant to be vague, and have no derivation. benchmarks/measurements.py shows a change in the first.
_NOISE_PRIOR = _LogNormalPrior(median=0.03, log_std=2.5)  # of the readings' scale
_DISCREPANCY_PRIOR = _LogNormalPrior(median=0.1, log_std=1.2)  # of the readings' scale
_SCATTER_PRIOR = _LogNormalPrior(median=0.3, log_std=1.5)  # of the parameter's prior standard deviation

NOISE_FLOOR = 1e-6  # of the readings' scale, so that a proportional noise does not vanish where the value does
LARGEST_SCORE = 8  # beyond about this normal score, a probability cannot be told from 1 in double precision

# Each node of the quadrature over the nuisance inputs costs a call of the emulator, so these bound the time.
_MOST_NODES = 64
_GAUSS_ORDERS = (7, 5, 4, 3)  # the nodes for each input, of which the first that fits is taken
_MOST_LEVELS = 16  # of a discrete law, for each to get a node


class Quadrature(NamedTuple):
    """A rule that turns an expectation over standard normal scores into a weighted sum."""

    nodes: Array  # (nodes, inputs), or (nodes,) for one law
    weights: Array  # (nodes,), adding up to 1


@dataclass(frozen=True)
class Revision:
    """What the likelihood holds fixed, though it follows from the fit. It is revised in turn with the posterior."""

    fitted: Array  # (readings,): the model's values, to which a noise may be proportional
    noise_models: list[NoiseModel]  # those that the likelihood averages over, the likeliest first
    outliers: Array  # (readings,): whether each is left out
    specimen_values: Array  # (experiments, scattered parameters)
    rejected: frozenset[NoiseModel] = frozenset()  # those that were tried and dropped, with the same outliers


@dataclass(frozen=True)
class Unknowns:
    """The unknowns of a calibration, and their meaning in terms of the sampler's coordinates ``U``.

    ``U`` has shape (n, size), and its columns are independent and standard normal under the prior. They stand for:

    1. the parameters; for one in ``scatter``, its mean over the specimens;
    2. the noise of each output for which it is estimated;
    3. the standard deviation between specimens of each parameter in ``scatter``;
    4. the size of the discrepancy, which is the model's own error, if one is allowed for.
    """

    inputs: Inputs
    parameters: list[str]
    evidence: Evidence
    discrepancy: bool
    scatter: Sequence[str] = ()
    revised: Revision | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.parameters) + len(self.evidence.estimated) + len(self.scatter) + int(self.discrepancy)

    # The unknowns, from the coordinates.

    def scores(self, U: Array) -> Array:
        """Return ``U`` with the priors' copulas applied, so that a parameter's column is its normal score."""
        scores = U.copy()
        for places, copula in self.parameter_copulas:
            scores[:, places] = copula.from_normal(U[:, places])
        return scores

    def parameter_values(self, U: Array) -> Array:
        """Return the parameters in physical units, shape (n, parameters)."""
        scores = self.scores(U)
        return np.column_stack([self.inputs[name].at_normal(z) for name, z in zip(self.parameters, scores.T)])

    def noise_stds(self, U: Array) -> Array:
        """Return the size of each estimated noise, shape (n, outputs with an estimated noise)."""
        outputs = self.evidence.estimated
        first = len(self.parameters)
        return _NOISE_PRIOR.at_normal(U[:, first : first + len(outputs)], self.evidence.scales[outputs])

    def scatter_stds(self, U: Array) -> Array:
        """Return the standard deviations between specimens, shape (n, scattered parameters)."""
        first = len(self.parameters) + len(self.evidence.estimated)
        return _SCATTER_PRIOR.at_normal(U[:, first : first + len(self.scatter)], self.scattered_prior_stds)

    def discrepancy_sizes(self, U: Array) -> Array:
        """Return the discrepancy's standard deviation over the readings' scale, shape (n,)."""
        return _DISCREPANCY_PRIOR.at_normal(U[:, -1])

    def points(self, U: Array, experiment: Array | int, nuisance_scores: Array | float = 0.0) -> Array:
        """Return the simulator's inputs, shape (n, inputs), in one experiment or in one for each row of ``U``.

        The nuisance inputs are at ``nuisance_scores``, shape (n, nuisance inputs). One that a copula joins to a
        condition follows its law given that condition. A scattered parameter has its specimen's own value.
        """
        inputs = self.inputs
        conditions = {inputs.names.index(name): values[experiment] for name, values in self.evidence.conditions.items()}
        Z = np.zeros((len(U), len(inputs)))
        Z[:, self.parameter_columns] = U[:, : len(self.parameters)]
        Z[:, self.nuisance_columns] = nuisance_scores
        # In Rosenblatt's transform each input is conditioned on those before it, so the conditions come first.
        order = list(conditions)
        for members, copula in inputs.dependence.blocks:
            order.extend(members)
            given = [column for column in members if column in conditions]
            if given:
                Z[:, given] = self._condition_coordinates(members, copula, conditions, len(U))
        X = inputs.at_normal(Z, order)
        for column, values in conditions.items():
            X[:, column] = values
        X[:, self.scattered_columns] = self.revision.specimen_values[experiment]
        return X

    def points_over_experiments(self, U: Array) -> Array:
        """Return the simulator's inputs, shape (n, inputs), with the rows of ``U`` dealt out among the experiments."""
        return self.points(U, np.resize(self.distinct_experiments, len(U)))

    def _condition_coordinates(self, members: list[int], copula: Any, conditions: dict[int, Array], n: int) -> Array:
        """Return the independent normal coordinates, shape (n, given), of the conditions among a copula's members."""
        given = [column for column in members if column in conditions]
        free = [column for column in members if column not in conditions]
        scores = np.zeros((n, len(members)))
        for place, column in enumerate(given):
            law = self.inputs[self.inputs.names[column]]
            scores[:, place] = np.clip(law.normal_score(conditions[column]), -LARGEST_SCORE, LARGEST_SCORE)
        conditions_first = copula.reordered(np.array([members.index(column) for column in given + free]))
        return conditions_first.to_normal(scores)[:, : len(given)]

    # The roles of the inputs. A "column" is an index among the inputs, and a "place" one among the parameters.

    @cached_property
    def parameter_columns(self) -> list[int]:
        return [self.inputs.names.index(name) for name in self.parameters]

    @cached_property
    def scattered_columns(self) -> list[int]:
        return [self.inputs.names.index(name) for name in self.scatter]

    @cached_property
    def scattered_places(self) -> list[int]:
        return [self.parameters.index(name) for name in self.scatter]

    @cached_property
    def nuisance_columns(self) -> list[int]:
        taken = {*self.parameters, *self.evidence.conditions}
        return [column for column in self.inputs.random if self.inputs.names[column] not in taken]

    @cached_property
    def scattered_prior_stds(self) -> Array:
        """Each scattered parameter's prior width: half the distance between its values at the scores −1 and 1."""
        return np.array([np.ptp(self.inputs[name].at_normal([-1, 1])) / 2 for name in self.scatter])

    @cached_property
    def parameter_copulas(self) -> list[tuple[list[int], Any]]:
        """The copulas of the priors, each after the places of its members among the parameters."""
        copulas = []
        for members, copula in self.inputs.dependence.blocks:
            if members[0] in self.parameter_columns:  # then they all are parameters
                places = [self.parameter_columns.index(column) for column in members]
                copulas.append((places, copula))
        return copulas

    @cached_property
    def nuisance_quadrature(self) -> Quadrature:
        """A quadrature over the nuisance inputs: a product rule if that is small enough, or else Sobol' points."""
        laws = [self.inputs[self.inputs.names[column]] for column in self.nuisance_columns]
        for order in _GAUSS_ORDERS:
            rules = [_rule_for(law, order) for law in laws]
            if np.prod([float(len(rule.nodes)) for rule in rules]) <= _MOST_NODES:
                return _product_rule(rules)
        return _sobol_rule(len(laws))

    # The readings.

    @cached_property
    def merged_experiment(self) -> Array:
        """Each reading's experiment, where those that the model cannot tell apart all count as the first of them.

        Without nuisance inputs or scatter, the model predicts the same for all experiments under the same conditions.
        """
        evidence = self.evidence
        if self.nuisance_columns or self.scatter:
            return evidence.experiment
        count = evidence.experiment.max() + 1
        table = np.column_stack([np.zeros(count), *evidence.conditions.values()])  # the zeros serve if there are none
        _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first[kind.ravel()][evidence.experiment]

    @cached_property
    def distinct_experiments(self) -> Array:
        """The different values in ``merged_experiment``, sorted."""
        return np.unique(self.merged_experiment)

    @cached_property
    def revision(self) -> Revision:
        """The latest revision. Before the first, the readings stand in for the fit, and the noise is constant."""
        if self.revised is not None:
            return self.revised
        evidence = self.evidence
        constant_noise = NoiseForm(constant_share=1.0, correlation=evidence.correlation or 0.0)
        medians = [self.inputs[name].median() for name in self.scatter]
        return Revision(
            fitted=evidence.values,
            noise_models=[(constant_noise,) * len(evidence.estimated)],
            outliers=np.zeros(len(evidence.values), bool),
            specimen_values=np.tile(medians, (evidence.experiment.max() + 1, 1)),
        )

    @cached_property
    def ordinary(self) -> Array:
        """A mask of the readings that are neither outliers nor censored."""
        return ~self.revision.outliers & (self.evidence.side == UNCENSORED)

    @cached_property
    def stated_noise(self) -> Array:
        """Each reading's stated standard deviation at the fitted values, or NaN where none is stated."""
        return self.stated_noise_at(self.revision.fitted)

    def stated_noise_at(self, predicted: Array) -> Array:
        """Return the stated standard deviations if the true values are ``predicted``, shape (..., readings)."""
        evidence = self.evidence
        noise = np.hypot(evidence.noise, evidence.relative * predicted)
        floor = NOISE_FLOOR * evidence.scales[evidence.output]
        return np.where(evidence.relative > 0, np.maximum(noise, floor), noise)


def _rule_for(law: Law, order: int) -> Quadrature:
    """Return a rule with a node in each level of a law that has few, or else Gauss and Hermite's of this order."""
    if law.discrete:
        levels = np.unique(law.at_normal(np.linspace(-4, 4, 801)))  # all but the very rare ones
        if len(levels) <= _MOST_LEVELS:
            edges = np.concatenate([[0], law.cdf(levels[:-1]), [1]])
            middles = (edges[:-1] + edges[1:]) / 2
            return Quadrature(special.ndtri(middles), np.diff(edges))
    nodes, weights = special.roots_hermitenorm(order)
    return Quadrature(nodes, weights / weights.sum())


def _product_rule(rules: list[Quadrature]) -> Quadrature:
    """Return the tensor product of rules for one input each. With no rule, it has one node of no coordinates."""
    nodes = np.array(list(product(*(rule.nodes for rule in rules))))
    weights = reduce(np.multiply.outer, (rule.weights for rule in rules), np.ones(1))
    return Quadrature(nodes, weights.ravel())


def _sobol_rule(d: int) -> Quadrature:
    """Return equally weighted points whose mean is exactly 0 and whose covariance is exactly the identity.

    The rule is therefore exact for the mean and the variance of a linear effect.
    """
    pairs = max(_MOST_NODES // 2, 2 ** d.bit_length())  # a power of two above d, so that the covariance has full rank
    Z = normal_stream(d, np.random.default_rng(0))(pairs)
    Z = np.vstack([Z, -Z])
    root = np.linalg.cholesky(Z.T @ Z / len(Z))
    Z = np.linalg.solve(root, Z.T).T
    return Quadrature(Z, np.full(len(Z), 1 / len(Z)))
