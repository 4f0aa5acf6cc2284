"""Sobol' indices, from chaos coefficients where they apply and by pick-freeze otherwise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.errors import located, require, require_choice
from ...core.notes import has_code
from ...core.numeric import Array, Seed
from ...core.results import UNLISTED, Band, Estimate, Result, jsonable
from ...inputs.joint import Inputs
from ..posterior.chaos_variance import ChaosVariance, chaos_variance
from ..posterior.curve import FieldModel, naming, posterior_of
from ..posterior.number import Model, ModelLike
from ..posterior.replicates import sample_size
from ..posterior.suspects import shares_under_both_readings
from .variance_shares import CONSTANT, Shares, estimate_shares, leading_sums, ranking_words, unexplained_words

_MOST_SAMPLED, _SCREENING = 12, 256
DEPENDENT = (
    "Sobol' indices split the variance only among independent inputs: with a copula, one input carries part of "
    "another's effect and the shares no longer add up."
)


@dataclass(frozen=True)
class IndicesAlong:
    """A curve's indices at each position; NaN where it does not vary."""

    positions: Array
    first_order: dict[str, Band]
    total_order: dict[str, Band]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"first_order": self.first_order, "total_order": self.total_order})


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SobolIndices(Result):
    """``second_order`` is keyed by pairs of names; ``groups[name]`` holds ``first_order`` and ``total_order``."""

    first_order: dict[str, Estimate]
    total_order: dict[str, Estimate]
    second_order: dict[tuple[str, str], Estimate]
    groups: dict[str, dict[str, Estimate]]
    method: str
    unexplained: Estimate  # the share of the variance that the surrogate does not predict
    along: IndicesAlong | None = field(default=None, metadata=UNLISTED)  # for a curve
    _standing_in: tuple[str, ...] = ()  # the groups that hold dependent inputs

    def ranked(self, order: str = "total_order") -> dict[str, Estimate]:
        """The inputs' indices, with groups in place of the dependent inputs."""
        return (self.total_order if order == "total_order" else self.first_order) | {
            name: self.groups[name][order] for name in self._standing_in
        }

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if has_code(self.warnings, CONSTANT.code):
            return f"No input drives {name}: it does not vary."
        return (
            f"The variance of {name} {ranking_words(self.ranked())}, interactions "
            f"included.{unexplained_words(self.unexplained)}"
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        rows = {
            name: {"first_order": self.first_order[name], "total_order": total}
            for name, total in self.total_order.items()
        }
        strongest = sorted(self.second_order.items(), key=lambda item: -item[1].estimate)[:5]
        rows |= {" × ".join(pair): {"second_order": index} for pair, index in strongest if index.estimate > 0.005}
        if unexplained_words(self.unexplained):
            rows["(unexplained)"] = {"first_order": self.unexplained}
        return rows | {f"group {name}": dict(indices) for name, indices in self.groups.items()}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"along": self.along.to_dict()} if self.along else {})

    def plots(self) -> dict[str, Any]:
        return {"main": self.draw} | ({"along": self._draw_along} if self.along else {})

    def _draw_along(self, ax: Any) -> None:
        assert self.along is not None
        ranked = self.ranked("first_order")
        names = sorted(ranked, key=lambda name: -np.nan_to_num(ranked[name].estimate))[: len(plotting.COLOURS)]
        layers = [self.along.first_order[f"group {n}" if n in self._standing_in else n].estimate for n in names]
        ax.stackplot(
            self.along.positions,
            np.nan_to_num(layers),
            labels=list(map(plotting.literal, names)),
            colors=plotting.COLOURS,
            edgecolor="white",
            linewidth=0.3,
        )
        ax.set(xlabel="position", ylabel="share of the variance, alone", ylim=(0, 1))
        plotting.curve_axis(ax, self.along.positions)
        ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    def draw(self, ax: Any) -> None:
        plotting.bars(
            ax, {"alone": self.ranked("first_order"), "with interactions": self.ranked()}, "share of the variance"
        )


class _PickFreeze:
    """Blocks A, B, then A with each set taken from B, then (for pairs) B with each input taken from A."""

    def __init__(self, inputs: Inputs, sets: Array, singles: int, pairs: bool) -> None:
        self.inputs, self.sets, self.d = inputs, sets, singles
        self.pairs = list(combinations(range(self.d), 2)) if pairs else []
        self.blocks = 2 + len(sets) + self.d * bool(self.pairs)

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        A, B = self.inputs.at_normal(first), self.inputs.at_normal(second)
        mirrored = [np.where(mask, A, B) for mask in self.sets[: self.d]] if self.pairs else []
        return np.array([A, B, *(np.where(mask, B, A) for mask in self.sets), *mirrored])

    def sums(self, Y: Array) -> Array:
        A, B, mixed, mirrored = Y[0], Y[1], Y[2 : 2 + len(self.sets)], Y[2 + len(self.sets) :]
        change = mixed - A
        first, total = np.sum(B * change, axis=1), np.sum(change**2, axis=1) / 2  # Saltelli; Jansen
        rows = [*leading_sums(Y[:2]), *first, *total]
        if self.pairs:
            # E[(f(AB_i) − f(A)) (f(BA_j) − f(B))] = V_ij: what the two changes have in common is their interaction.
            products = np.einsum("ink,jnk->ijk", change[: self.d], mirrored - B, optimize=True)
            rows += [(products[i, j] + products[j, i]) / 2 for i, j in self.pairs]
        return np.array(rows)

    def of_the_unexplained(self, shares: Array) -> Array:
        """What runs do not resolve is mostly interaction: it is in each total, by how much that input matters."""
        totals = np.maximum(shares[len(self.sets) : 2 * len(self.sets)], 0)
        parts = np.zeros(len(shares))
        parts[len(self.sets) : 2 * len(self.sets)] = np.sqrt(np.minimum(totals, 1))
        parts[: len(self.sets)] = shares[: len(self.sets)] ** 2  # one input alone has it all
        return parts

    def exact(self, spectrum: ChaosVariance) -> Array:
        involves, shares = spectrum.involves, spectrum.shares
        first = [shares @ ~involves[:, ~mask].any(axis=1) for mask in self.sets]
        total = [shares @ involves[:, mask].any(axis=1) for mask in self.sets]
        two = involves.sum(axis=1) == 2
        return np.array([*first, *total, *(shares @ (two & involves[:, i] & involves[:, j]) for i, j in self.pairs)])


def _leading_first(model: Model, scheme: _PickFreeze, n: int, rng: np.random.Generator) -> Shares:
    """A small sample settles the inputs that matter little; only the others get the large one, and pairs."""
    sets, d = scheme.sets, scheme.d
    screened = estimate_shares(model, _PickFreeze(scheme.inputs, sets, d, False), _SCREENING, rng, None)
    shares, notes = list(screened.overall), screened.warnings
    totals = np.array([share.estimate for share in shares[len(sets) :]])
    leading = np.sort(
        np.argsort(-totals[:d])[: max(np.sum(totals[:d] > 0.01), min(np.sum(totals[:d] > 1e-3), _MOST_SAMPLED), 2)]
    )
    rows, pairs = [*leading, *range(d, len(sets))], {}
    if not has_code(notes, CONSTANT.code):
        closer = _PickFreeze(scheme.inputs, sets[rows], len(leading), bool(scheme.pairs))
        sampled = estimate_shares(model, closer, n, rng, None, None, adaptive=True)
        found = sampled.overall
        notes = sampled.warnings  # the screening's own imprecision is gone from the shares that matter
        for row, share in zip([*rows, *np.add(rows, len(sets))], found):
            shares[row] = share
        pairs = {(leading[i], leading[j]): share for (i, j), share in zip(closer.pairs, found[2 * len(rows) :])}
    most = [share.interval[1] for share in shares[len(sets) :]]  # a pair holds no more than either's total
    shares += [pairs.get((i, j), Estimate(0 * totals[i], (0, min(most[i], most[j])))) for i, j in scheme.pairs]
    return Shares(shares, [], notes, screened.unexplained)


def dependent_blocks(inputs: Inputs) -> list[set[str]]:
    return [{inputs.names[k] for k in columns} for columns, _ in inputs.dependence.blocks]


def check_groups(groups: Mapping[str, Sequence[str]], inputs: Inputs) -> None:
    for group, members in groups.items():
        with located(f"group '{group}'"):
            require(not isinstance(members, str) and len(members), "give a list of input names.")
            for name in members:
                require_choice("input", name, inputs.names)
            for block in dependent_blocks(inputs):
                require(
                    block <= set(members) or not block & set(members),
                    f"{sorted(block)} depend on each other, so a group holds all of them or none.",
                )
    for block in dependent_blocks(inputs) if groups else ():
        require(
            any(block <= set(members) for members in groups.values()),
            f"{sorted(block)} depend on each other. Add a group that holds them all.",
        )


def sobol(
    model: ModelLike,
    inputs: Inputs,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    second_order: bool = True,
    n: int | None = None,
    rng: Seed = None,
) -> SobolIndices:
    """First-order, second-order and total indices of independent inputs, and those of ``groups`` of them.

    Inputs that a copula joins must lie together in a group, and have indices only through it.
    A chaos expansion under these laws gives them from its coefficients. Any other model takes
    n · (2 + d + groups) calls, and n · d more for the second order; ``n`` is 2¹⁶ by default, less above 8 inputs.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    groups : dict of name to list of inputs, optional
    second_order : bool
        A curve has none.
    n : int, optional
        Left out, a surrogate's sample stops once it is precise enough. Above 12 inputs, only those that matter are then
        sampled in pairs; the other pairs are given as 0, with an upper bound.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    SobolIndices
        With ``first_order``, ``total_order``, ``second_order`` and ``groups``; for a ``FieldSurrogate``, also
        ``along``.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, chapter 5.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> round(uq.sobol(lambda X: X.sum(axis=1), inputs, rng=0).first_order["b"].estimate, 2)
    0.64
    """
    analyse = partial(
        _indices, inputs=inputs, groups=dict(groups or {}), pairs=second_order, n=n, rng=np.random.default_rng(rng)
    )
    return shares_under_both_readings(
        analyse, model, inputs, ["first_order", "total_order", "second_order", "groups", "along"]
    )


def _indices(
    model: ModelLike,
    inputs: Inputs,
    groups: dict[str, Sequence[str]],
    pairs: bool,
    n: int | None,
    rng: np.random.Generator,
) -> SobolIndices:
    posterior = posterior_of(model, inputs)
    wrapped = naming(posterior)
    require(
        inputs.independent or groups,
        f"{DEPENDENT} Use shapley(model, inputs), whose effects do, or put the inputs of each copula together in "
        "groups.",
    )
    check_groups(groups, inputs)
    inputs, names = wrapped.inputs, wrapped.inputs.names
    alone = [name for name in names if not any(name in block for block in dependent_blocks(inputs))]
    sets = np.array(
        [[name in members for name in names] for members in [*([name] for name in alone), *groups.values()]]
    )
    scheme = _PickFreeze(inputs, sets, len(alone), pairs and posterior is wrapped)
    known = chaos_variance(posterior)
    usual = 2 ** (16 if len(names) <= 8 else 15 if len(names) <= 20 else 14)
    size = sample_size(posterior, n, usual, scheme.blocks)
    if n is None and posterior is wrapped and wrapped.surrogate and not known and len(alone) > _MOST_SAMPLED:
        found = _leading_first(wrapped, scheme, size, rng)
    else:
        found = estimate_shares(posterior, scheme, size, rng, scheme.exact(known) if known else None, None, n is None)
    shares, along = found.overall, None
    if isinstance(posterior, FieldModel):
        labels = [*alone, *(f"group {group}" for group in groups)]
        orders = (found.by_position(wrapped, labels, start) for start in (0, len(sets)))
        along = IndicesAlong(posterior.field.along_, *orders)
    first, total, second = shares[: len(sets)], shares[len(sets) : 2 * len(sets)], shares[2 * len(sets) :]
    return SobolIndices(
        first_order=wrapped.shares_by_name(first, alone),
        total_order=wrapped.shares_by_name(total, alone),
        second_order={(alone[i], alone[j]): share for (i, j), share in zip(scheme.pairs, second)},
        groups={g: {"first_order": first[k], "total_order": total[k]} for k, g in enumerate(groups, len(alone))},
        method="chaos coefficients" if known else "pick-freeze",
        unexplained=found.unexplained,
        along=along,
        _standing_in=tuple(g for g, members in groups.items() if set(members) & set(names) - set(alone)),
        warnings=found.warnings,
    )
