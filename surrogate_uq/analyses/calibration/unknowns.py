"""What a calibration does not know: the parameters, any noises, and the inputs that change between experiments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from .evidence import Evidence
from .noise import Form, Variant

# The priors of an unknown noise and of the discrepancy are log-normal: the median over the data's size, and the spread.
_NOISE_PRIOR, _DISCREPANCY_PRIOR = (0.03, 2.5), (0.1, 1.2)
_SCATTER_PRIOR = 0.3, 1.5  # likewise for the specimens' deviation, over the parameter's prior one
_MOST_NODES, _MOST_LEVELS = 64, 16


@dataclass(frozen=True)
class Revision:
    fitted: Array  # each reading's value by the model, to which a noise may be proportional
    variants: list[Variant]  # of the noise
    wild: Array  # whether each reading is left out
    anchors: Array  # (experiments, scattered parameters): each specimen's own values
    rejected: frozenset[Variant] = frozenset()  # the variants that were tried before, with these wild readings


@dataclass(frozen=True)
class Unknowns:
    """The sampler's coordinates, all standard normal a priori.

    They are the parameters, any unknown noises, the specimens' deviations, and the discrepancy's size. For a parameter
    in ``scatter`` the first is the specimens' mean.
    """

    inputs: Inputs
    parameters: list[str]
    evidence: Evidence
    discrepancy: bool
    scatter: Sequence[str] = ()
    revised: Revision | None = None

    @property
    def size(self) -> int:
        return len(self.parameters) + len(self.evidence.estimated) + len(self.scatter) + self.discrepancy

    @cached_property
    def revision(self) -> Revision:
        """Before there is a fit, the readings stand for it, and the noise is plain."""
        evidence, medians = self.evidence, [self.inputs[name].median() for name in self.scatter]
        plain = (Form(1.0, evidence.correlation or 0.0),) * len(evidence.estimated)
        anchors = np.tile(medians, (evidence.experiment.max() + 1, 1))
        return self.revised or Revision(evidence.values, [plain], np.zeros(len(evidence.values), bool), anchors)

    @cached_property
    def used(self) -> Array:
        """The readings that are neither wild nor censored."""
        return ~self.revision.wild & (self.evidence.side == 0)

    @cached_property
    def stated_noise(self) -> Array:
        return self.stated_noise_at(self.revision.fitted)

    def stated_noise_at(self, predicted: Array) -> Array:
        evidence = self.evidence
        noise = np.hypot(evidence.noise, evidence.relative * predicted)
        return np.where(evidence.relative > 0, np.maximum(noise, 1e-6 * evidence.sizes[evidence.output]), noise)

    @cached_property
    def scattered(self) -> list[int]:
        """The places, among the parameters, of those that differ between specimens."""
        return list(map(self.parameters.index, self.scatter))

    @cached_property
    def prior_spreads(self) -> Array:
        return np.array([np.ptp(self.inputs[name].at_normal([-1, 1])) / 2 for name in self.scatter])

    def spreads(self, U: Array) -> Array:
        """The specimens' deviations."""
        own = U[:, len(self.parameters) + len(self.evidence.estimated) :][:, : len(self.scatter)]
        return _SCATTER_PRIOR[0] * self.prior_spreads * np.exp(_SCATTER_PRIOR[1] * own)

    def values(self, U: Array) -> Array:
        """The parameters'."""
        return np.column_stack([self.inputs[name].at_normal(z) for name, z in zip(self.parameters, self.scores(U).T)])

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
        if self.others or self.scatter:
            return evidence.experiment
        table = np.column_stack([np.zeros(evidence.experiment.max() + 1), *evidence.conditions.values()])
        _, first, same = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first[same.ravel()][evidence.experiment]

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Scores of the other inputs, and their weights: a product rule if that is small, else Sobol' points."""
        laws = [self.inputs[self.inputs.names[k]] for k in self.others]
        for order in (7, 5, 4, 3):
            rules = [_rule(law, order) for law in laws]
            if np.prod([float(len(nodes)) for nodes, _ in rules]) <= _MOST_NODES:
                masses = reduce(np.multiply.outer, (weights for _, weights in rules), np.ones(1))
                return np.array(list(product(*(nodes for nodes, _ in rules)))), masses.ravel()
        Z = normal_stream(len(laws), np.random.default_rng(0))(max(_MOST_NODES // 2, 2 ** len(laws).bit_length()))
        Z = np.vstack([Z, -Z])  # which, once whitened, is exact for a linear effect
        Z = np.linalg.solve(np.linalg.cholesky(Z.T @ Z / len(Z)), Z.T).T
        return Z, np.full(len(Z), 1 / len(Z))

    @cached_property
    def joined_parameters(self) -> list[tuple[list[int], Any]]:
        """The priors' copulas, each with the places of its members among the parameters."""
        blocks = self.inputs.dependence.blocks
        return [(list(map(self.columns.index, own)), joint) for own, joint in blocks if own[0] in self.columns]

    def scores(self, U: Array) -> Array:
        """The coordinates with the priors' dependence put in, so that each parameter follows from its own."""
        scores = U.copy()
        for columns, transform in self.joined_parameters:
            scores[:, columns] = transform.from_normal(U[:, columns])
        return scores

    def points(self, U: Array, experiment: Array | int, others: Array | float = 0.0) -> Array:
        """An input that a copula joins to a condition follows its law given that condition."""
        inputs, Z = self.inputs, np.zeros((len(U), len(self.inputs)))
        Z[:, self.columns], Z[:, self.others] = U[:, : len(self.parameters)], others
        settings = {inputs.names.index(name): values[experiment] for name, values in self.evidence.conditions.items()}
        for columns, transform in inputs.dependence.blocks:
            if given := [k for k in columns if k in settings]:
                order = [*given, *(k for k in columns if k not in settings)]
                scores = np.zeros((len(U), len(order)))
                for place, k in enumerate(given):
                    scores[:, place] = np.clip(inputs[inputs.names[k]].normal_score(settings[k]), -8, 8)
                reordered = transform.reordered(np.array(list(map(columns.index, order))))
                Z[:, given] = reordered.to_normal(scores)[:, : len(given)]
        X = inputs.at_normal(Z, [*settings, *(k for own, _ in inputs.dependence.blocks for k in own)])
        for k, values in settings.items():
            X[:, k] = values
        X[:, [self.columns[place] for place in self.scattered]] = self.revision.anchors[experiment]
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


def _rule(law: Law, order: int) -> tuple[Array, Array]:
    """Normal scores and their weights: one in each of a few levels, or else Gauss and Hermite's."""
    values = np.unique(law.at_normal(np.linspace(-4, 4, 801))) if law.discrete else np.empty(0)
    if 0 < len(values) <= _MOST_LEVELS:
        edges = np.concatenate([[0], law.cdf(values[:-1]), [1]])
        return special.ndtri((edges[:-1] + edges[1:]) / 2), np.diff(edges)
    nodes, weights = special.roots_hermitenorm(order)
    return nodes, weights / weights.sum()
