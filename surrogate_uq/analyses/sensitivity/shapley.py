"""Shapley effects: shares of the variance that add up to 1, with or without dependence.

An input's effect is what it adds to the cost c(S) of a set S of inputs, averaged over all the orders in which the
inputs could join. The cost is that of Song, Nelson and Staum (2016):

    c(S) = E[Var(Y | the inputs outside S)] = ½ E[(Y − Y′)²],

where Y′ draws S again, given the rest. If S comes last in the Rosenblatt transform, that is a swap of normal scores.
"""

from dataclasses import dataclass, field
from functools import partial
from math import comb
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.notes import has_code
from ...core.numeric import Array, Seed
from ...core.results import UNLISTED, Band, Estimate, Result, jsonable
from ...inputs.joint import Inputs
from ..posterior.adapter import ModelLike
from ..posterior.curve import CurvePosterior, posterior_of
from ..posterior.protocol import ChaosVariance
from ..posterior.replicates import sample_size
from ..posterior.suspects import shares_under_both_readings
from .variance_shares import CONSTANT, estimate_shares
from .wording import ranking_words, unexplained_words

_MOST_FOR_SUBSETS = 5  # inputs
_USUAL_POINTS = 2**15
_POINTS_PER_ORDER = 128  # that share one random order of the inputs


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ShapleyEffects(Result):
    """Each input's share of the variance, with every interaction and dependence split fairly among its inputs."""

    effects: dict[str, Estimate]
    method: str
    unexplained: Estimate  # the share of the variance that the surrogate does not predict
    along: dict[str, Band] | None = field(default=None, metadata=UNLISTED)  # a curve's effects at each position

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        if self.along:
            content["along"] = {"effects": jsonable(self.along)}
        return content

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if has_code(self.warnings, CONSTANT.code):
            return f"No input drives {name}: it does not vary."
        text = f"The variance of {name} {ranking_words(self.effects)}, by Shapley effects."
        return text + unexplained_words(self.unexplained)

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name: {"effect": effect} for name, effect in self.effects.items()}

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.effects}, "Shapley effect")


class _ShapleyScheme:
    """What the two estimators share. See ``sampler.Scheme``."""

    method: str
    chunk: int | None = None  # how many base points it takes at once, if that matters

    def of_the_unexplained(self, shares: Array) -> Array:
        """Split the variance that a surrogate misses in proportion, so that the effects still add up to 1."""
        return shares


class _Subsets(_ShapleyScheme):
    """The estimator that measures the cost of every non-empty set of inputs, with two blocks of points for each."""

    method = "all subsets"

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        d = len(inputs)
        self.sets = (np.arange(1, 2**d)[:, None] >> np.arange(d)) % 2 == 1  # the binary digits of 1 to 2ᵈ − 1
        self.blocks = 2 * len(self.sets)
        # By Shapley's formula, c(S) counts for each input in S, which completes it, and against each one outside it.
        sizes = self.sets.sum(axis=1)
        if_inside = np.array([_shapley_weight(d, size - 1) for size in sizes])
        if_outside = np.array([_shapley_weight(d, size) for size in sizes])
        self.weights = np.where(self.sets.T, if_inside, -if_outside)  # (d, sets)

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Return, for each set, a block of base points and a block with that set drawn again. Shape (blocks, n, d)."""
        blocks = []
        for members in self.sets:
            members_last = np.argsort(members, kind="stable").tolist()
            blocks.append(self.inputs.at_normal(first, members_last))
            blocks.append(self.inputs.at_normal(np.where(members, second, first), members_last))
        return np.array(blocks)

    def sums(self, Y: Array) -> Array:
        twice_the_costs = np.sum((Y[::2] - Y[1::2]) ** 2, axis=1)
        return _as_sums(self.weights @ twice_the_costs / 2, n=Y.shape[1])


def _shapley_weight(d: int, size: int) -> float:
    """Return the probability that one given set of this ``size`` is what precedes an input, in a random order of d."""
    if size == d:
        return 0.0
    return 1 / (d * comb(d - 1, size))


class _Permutations(_ShapleyScheme):
    """The estimator that takes one random order of the inputs, and its reverse, for each chunk of base points."""

    method = "random permutations"
    chunk = _POINTS_PER_ORDER

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.blocks = 2 * (len(inputs) + 1)
        self.orders: list[Array] = []  # those of the latest points

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Return, for each order, blocks with its last 0, 1, ... d inputs drawn again. Shape (blocks, n, d)."""
        d = len(self.inputs)
        drawn = rng.permutation(d)
        self.orders = [drawn, drawn[::-1]]
        blocks = []
        for order in self.orders:
            place_from_end = np.argsort(order[::-1])
            redrawn = place_from_end < np.arange(d + 1)[:, None]
            Z = np.where(redrawn[:, None, :], second, first).reshape(-1, d)
            blocks.append(self.inputs.at_normal(Z, order.tolist()).reshape(d + 1, -1, d))
        return np.concatenate(blocks)

    def sums(self, Y: Array) -> Array:
        _, n, columns = Y.shape
        effects = np.zeros((len(self.inputs), columns))
        for order, outputs in zip(self.orders, np.split(Y, 2)):
            twice_the_costs = np.sum((outputs - outputs[0]) ** 2, axis=1)
            effects[order[::-1]] += np.diff(twice_the_costs, axis=0) / 4  # and each of the two orders counts half
        return _as_sums(effects, n)


def _as_sums(effects: Array, n: int) -> Array:
    """Return the rows n, Σy, Σy² and then the ``effects`` (d, columns), which are sums over ``n`` base points.

    Σy is given as 0 and Σy² as the effects' total. That total then stands for the variance, so the shares add up to 1.
    """
    columns = effects.shape[1]
    return np.array([np.full(columns, n), np.zeros(columns), effects.sum(axis=0), *effects])


def shapley(model: ModelLike, inputs: Inputs, *, n: int | None = None, rng: Seed = None) -> ShapleyEffects:
    """Each input's Shapley effect.

    A chaos expansion under these independent laws gives them exactly. Otherwise they take 2 n (2ᵈ − 1) calls, over
    all subsets, up to 5 inputs, and 2 n (d + 1) calls, over random permutations, beyond. ``n`` is 2¹⁵ by default.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    n : int, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    ShapleyEffects
        With ``effects`` by input, which add up to 1; for a ``FieldSurrogate``, also ``along``.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, chapter 7.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> round(uq.shapley(lambda X: X.sum(axis=1), inputs, rng=0).effects["b"].estimate, 2)
    0.64
    """
    analyse = partial(_effects, inputs=inputs, n=n, rng=np.random.default_rng(rng))
    return shares_under_both_readings(analyse, model, inputs, ["effects", "along"])


def _effects(model: ModelLike, inputs: Inputs, n: int | None, rng: np.random.Generator) -> ShapleyEffects:
    """Return the effects of the model as it stands, with no widening for any suspect runs that it leaves out."""
    posterior = posterior_of(model, inputs)
    names = posterior.inputs.names
    scheme: _Subsets | _Permutations
    if len(names) <= _MOST_FOR_SUBSETS:
        scheme = _Subsets(posterior.inputs)
    else:
        scheme = _Permutations(posterior.inputs)

    method = scheme.method
    exact = None
    chaos = posterior.chaos_variance()
    if chaos:
        method = "chaos coefficients"
        exact = _exact_effects(chaos)
    size = sample_size(posterior, n, _USUAL_POINTS, scheme.blocks)
    found = estimate_shares(posterior, scheme, size, rng, exact=exact, chunk=scheme.chunk, may_stop_early=n is None)

    along = None
    if isinstance(posterior, CurvePosterior):
        along = found.by_position(posterior, names)
    return ShapleyEffects(
        effects=posterior.shares_by_name(found.overall, names),
        method=method,
        unexplained=found.unexplained,
        along=along,
        warnings=found.warnings,
    )


def _exact_effects(chaos: ChaosVariance) -> Array:
    """Return a chaos expansion's effects (d,). Each term's variance is split equally among its inputs (Owen 2014)."""
    parts = chaos.involves / chaos.involves.sum(axis=1, keepdims=True)
    return chaos.shares @ parts
