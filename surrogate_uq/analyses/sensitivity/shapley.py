"""Shapley effects: shares of the variance that add up to 1, with or without dependence."""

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
from ..posterior.chaos_variance import chaos_variance
from ..posterior.curve import FieldModel, naming, posterior_of
from ..posterior.number import ModelLike
from ..posterior.replicates import sample_size
from ..posterior.suspects import shares_under_both_readings
from .variance_shares import CONSTANT, Scheme, estimate_shares, leading_sums, ranking_words, unexplained_words

_MOST_FOR_SUBSETS = 5


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ShapleyEffects(Result):
    effects: dict[str, Estimate]
    method: str
    unexplained: Estimate  # the share of the variance that the surrogate does not predict
    along: dict[str, Band] | None = field(default=None, metadata=UNLISTED)  # a curve's effects at each position

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"along": {"effects": jsonable(self.along)}} if self.along else {})

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if has_code(self.warnings, CONSTANT.code):
            return f"No input drives {name}: it does not vary."
        return (
            f"The variance of {name} {ranking_words(self.effects)}, by Shapley "
            f"effects.{unexplained_words(self.unexplained)}"
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name: {"effect": effect} for name, effect in self.effects.items()}

    def draw(self, ax: Any) -> None:
        plotting.bars(ax, {"": self.effects}, "Shapley effect")


# Both schemes use the cost c(S) = E[Var(Y | the inputs outside S)] = ½ E[(Y − Y′)²], where Y′ draws S again
# conditionally on the rest. Putting S last in the Rosenblatt order makes that a plain swap of normal scores.


class _AddingUp:
    def of_the_unexplained(self, shares: Array) -> Array:
        """In proportion, so that the effects still add up to 1."""
        return shares


class _Subsets(_AddingUp):
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, d = inputs, len(inputs)
        self.masks = (np.arange(1, 2**d)[:, None] >> np.arange(d)) % 2 == 1
        sizes = self.masks.sum(axis=1)
        gained = np.array([1 / (d * comb(d - 1, size - 1)) for size in sizes])
        lost = np.array([1 / (d * comb(d - 1, size)) if size < d else 0 for size in sizes])
        self.weights, self.blocks = np.where(self.masks.T, gained, -lost), 2 * len(self.masks)

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        orders = [np.argsort(mask, kind="stable").tolist() for mask in self.masks]
        pairs = [(Z, order) for mask, order in zip(self.masks, orders) for Z in (first, np.where(mask, second, first))]
        return np.array([self.inputs.at_normal(Z, order) for Z, order in pairs])

    def sums(self, Y: Array) -> Array:
        return _normalised(Y, self.weights @ np.sum((Y[::2] - Y[1::2]) ** 2, axis=1) / 2)


class _Permutations(_AddingUp):
    """One random order and its reverse for each chunk of points."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.blocks = inputs, 2 * (len(inputs) + 1)

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        d, blocks = len(self.inputs), []
        drawn = rng.permutation(d)
        self.orders = drawn, drawn[::-1]
        for order in self.orders:
            redrawn = np.argsort(order[::-1]) < np.arange(d + 1)[:, None]  # the last 0, 1, ... d of the order
            Z = np.where(redrawn[:, None, :], second, first).reshape(-1, d)
            blocks.append(self.inputs.at_normal(Z, order.tolist()).reshape(d + 1, -1, d))
        return np.concatenate(blocks)

    def sums(self, Y: Array) -> Array:
        effects = np.zeros((len(self.inputs), Y.shape[2]))
        for order, part in zip(self.orders, np.split(Y, 2)):
            effects[order[::-1]] += np.diff(np.sum((part - part[0]) ** 2, axis=1), axis=0) / 4
        return _normalised(Y, effects)


def _normalised(Y: Array, effects: Array) -> Array:
    """The effects' own total stands for the variance, so that they add up to exactly 1."""
    count = leading_sums(Y[:1])[0]
    return np.array([count, 0 * count, effects.sum(axis=0), *effects])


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
    posterior = posterior_of(model, inputs)
    wrapped, inputs = naming(posterior), posterior.inputs
    known, few = chaos_variance(posterior), len(inputs) <= _MOST_FOR_SUBSETS
    scheme: Scheme = _Subsets(inputs) if few else _Permutations(inputs)
    size = sample_size(posterior, n, 2**15, scheme.blocks)
    exact = known.shares @ (known.involves / known.involves.sum(axis=1, keepdims=True)) if known else None
    found = estimate_shares(posterior, scheme, size, rng, exact, None if few else 128, n is None)
    method = "all subsets" if few else "random permutations"
    return ShapleyEffects(
        effects=wrapped.shares_by_name(found.overall, inputs.names),
        method="chaos coefficients" if known else method,
        unexplained=found.unexplained,
        along=found.by_position(wrapped, inputs.names) if isinstance(posterior, FieldModel) else None,
        warnings=found.warnings,
    )
