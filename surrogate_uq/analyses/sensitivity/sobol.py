"""Sobol' indices, from chaos coefficients where they apply and by pick-freeze otherwise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.errors import located, require, require_choice
from ...core.notes import has_code
from ...core.numeric import Array, Seed
from ...core.results import UNLISTED, Band, Estimate, Result, jsonable
from ...inputs.joint import Inputs
from ..posterior.adapter import ModelLike
from ..posterior.curve import CurvePosterior, posterior_of
from ..posterior.replicates import sample_size
from ..posterior.suspects import shares_under_both_readings
from .pick_freeze import MOST_SAMPLED, PickFreeze, screened_shares
from .variance_shares import CONSTANT, estimate_shares
from .wording import ranking_words, unexplained_words

DEPENDENT = (
    "Sobol' indices split the variance only among independent inputs: with a copula, one input carries part of "
    "another's effect and the shares no longer add up."
)
_MOST_LISTED_PAIRS = 5
_LEAST_LISTED_PAIR = 0.005  # of the variance


@dataclass(frozen=True)
class IndicesAlong:
    """A curve's indices at each position. They are NaN where it does not vary."""

    positions: Array
    first_order: dict[str, Band]
    total_order: dict[str, Band]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"first_order": self.first_order, "total_order": self.total_order})


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SobolIndices(Result):
    """The share of the variance that each input causes alone (first order), and with its interactions (total order).

    ``second_order`` is keyed by pairs of names. ``groups[name]`` holds ``first_order`` and ``total_order``.
    """

    first_order: dict[str, Estimate]
    total_order: dict[str, Estimate]
    second_order: dict[tuple[str, str], Estimate]
    groups: dict[str, dict[str, Estimate]]
    method: str
    unexplained: Estimate  # the share of the variance that the surrogate does not predict
    along: IndicesAlong | None = field(default=None, metadata=UNLISTED)  # for a curve
    _standing_in: tuple[str, ...] = ()  # the groups that stand in for dependent inputs, which have no indices

    def ranked(self, order: str = "total_order") -> dict[str, Estimate]:
        """Return the inputs' indices of this ``order``, with groups in place of the dependent inputs."""
        of_inputs = self.total_order if order == "total_order" else self.first_order
        return of_inputs | {name: self.groups[name][order] for name in self._standing_in}

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if has_code(self.warnings, CONSTANT.code):
            return f"No input drives {name}: it does not vary."
        text = f"The variance of {name} {ranking_words(self.ranked())}, interactions included."
        return text + unexplained_words(self.unexplained)

    def rows(self) -> dict[str, dict[str, Any]]:
        """Return a row for each input, the strongest pairs, any notable unexplained share, and each group."""
        rows = {}
        for name, total in self.total_order.items():
            rows[name] = {"first_order": self.first_order[name], "total_order": total}
        strongest_first = sorted(self.second_order.items(), key=lambda item: -item[1].estimate)
        for pair, index in strongest_first[:_MOST_LISTED_PAIRS]:
            if index.estimate > _LEAST_LISTED_PAIR:
                rows[" × ".join(pair)] = {"second_order": index}
        if unexplained_words(self.unexplained):
            rows["(unexplained)"] = {"first_order": self.unexplained}
        for name, indices in self.groups.items():
            rows[f"group {name}"] = dict(indices)
        return rows

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        if self.along:
            content["along"] = self.along.to_dict()
        return content

    def plots(self) -> dict[str, Any]:
        plots = {"main": self.draw}
        if self.along:
            plots["along"] = self._draw_along
        return plots

    def draw(self, ax: Any) -> None:
        series = {"alone": self.ranked("first_order"), "with interactions": self.ranked("total_order")}
        plotting.bars(ax, series, "share of the variance")

    def _draw_along(self, ax: Any) -> None:
        """Stack the leading inputs' first-order indices along the curve."""
        assert self.along is not None
        overall = self.ranked("first_order")
        names = sorted(overall, key=lambda name: -np.nan_to_num(overall[name].estimate))[: len(plotting.COLOURS)]
        layers = []
        for name in names:
            label = f"group {name}" if name in self._standing_in else name
            layers.append(self.along.first_order[label].estimate)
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


def dependent_blocks(inputs: Inputs) -> list[set[str]]:
    """Return the names of the inputs that each copula joins."""
    return [{inputs.names[k] for k in columns} for columns, _ in inputs.dependence.blocks]


def check_groups(groups: Mapping[str, Sequence[str]], inputs: Inputs) -> None:
    """Refuse groups that name an unknown input, split the inputs of a copula, or leave those inputs out."""
    if not groups:
        return
    blocks = dependent_blocks(inputs)
    for group, members in groups.items():
        with located(f"group '{group}'"):
            require(not isinstance(members, str) and len(members), "give a list of input names.")
            for name in members:
                require_choice("input", name, inputs.names)
            for block in blocks:
                require(
                    block.issubset(members) or block.isdisjoint(members),
                    f"{sorted(block)} depend on each other, so a group holds all of them or none.",
                )
    for block in blocks:
        require(
            any(block.issubset(members) for members in groups.values()),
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
    """Return the indices of the model as it stands, with no widening for any suspect runs that it leaves out."""
    posterior = posterior_of(model, inputs)
    require(
        inputs.independent or groups,
        f"{DEPENDENT} Use shapley(model, inputs), whose effects do, or put the inputs of each copula together in "
        "groups.",
    )
    check_groups(groups, inputs)
    # A curve's result has indices along its positions, and none of the second order.
    positions = posterior.field.along_ if isinstance(posterior, CurvePosterior) else None
    is_number = positions is None
    names = posterior.inputs.names
    dependent = set().union(*dependent_blocks(posterior.inputs))
    singles = [name for name in names if name not in dependent]
    scheme = PickFreeze(posterior.inputs, _sets(names, singles, groups), len(singles), pairs and is_number)

    chaos = posterior.chaos_variance()
    size = sample_size(posterior, n, _default_size(len(names)), scheme.blocks)
    if chaos:
        found = estimate_shares(posterior, scheme, size, rng, exact=scheme.exact(chaos))
    elif n is None and is_number and posterior.is_surrogate and len(singles) > MOST_SAMPLED:
        found = screened_shares(posterior, scheme, size, rng)
    else:
        found = estimate_shares(posterior, scheme, size, rng, may_stop_early=n is None)

    along = None
    if positions is not None:
        labels = [*singles, *(f"group {group}" for group in groups)]
        along = IndicesAlong(
            positions,
            first_order=found.by_position(posterior, labels),
            total_order=found.by_position(posterior, labels, start=len(labels)),
        )
    first, total, second = scheme.by_order(found.overall)
    of_groups = {}
    for k, group in enumerate(groups, len(singles)):
        of_groups[group] = {"first_order": first[k], "total_order": total[k]}
    return SobolIndices(
        first_order=posterior.shares_by_name(first, singles),
        total_order=posterior.shares_by_name(total, singles),
        second_order={(singles[i], singles[j]): share for (i, j), share in zip(scheme.pairs, second)},
        groups=of_groups,
        method="chaos coefficients" if chaos else "pick-freeze",
        unexplained=found.unexplained,
        along=along,
        _standing_in=tuple(group for group, members in groups.items() if dependent.intersection(members)),
        warnings=found.warnings,
    )


def _sets(names: list[str], singles: list[str], groups: dict[str, Sequence[str]]) -> Array:
    """Return which of the inputs belong to each set, shape (sets, d). The sets are the singles and then the groups."""
    sets: list[Sequence[str]] = [[name] for name in singles]
    sets += groups.values()
    return np.array([[name in members for name in names] for members in sets])


def _default_size(d: int) -> int:
    """Return the number of base points, which falls as each of them takes more calls."""
    if d <= 8:
        return 2**16
    if d <= 20:
        return 2**15
    return 2**14
