"""The pick-freeze estimators of Sobol' indices.

A and B are two independent samples of the inputs. AB_S is A with the inputs of the set S taken from B, and BA_i is B
with input i taken from A. The parts of the variance are then

- first order:  V_S = E[f(B) (f(AB_S) − f(A))], after Saltelli et al. (2010);
- total order:  T_S = ½ E[(f(AB_S) − f(A))²], after Jansen (1999);
- second order: V_ij = E[(f(AB_i) − f(A)) (f(BA_j) − f(B))], since what two changes have in common is their interaction.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...core.notes import has_code
from ...core.numeric import Array
from ...core.results import Estimate
from ...inputs.joint import Inputs
from ..posterior.protocol import ChaosVariance, Posterior
from .sampler import variance_sums
from .variance_shares import CONSTANT, Shares, estimate_shares

MOST_SAMPLED = 12  # inputs; more than this are screened first
_SCREENING_POINTS = 256
_MAJOR = 0.01  # a total index above which an input always gets the large sample
_MINOR = 1e-3  # and one above which it does if there is room


class ByOrder(NamedTuple):
    """The three parts of a list, or an array, of shares."""

    first: Any  # one for each set
    total: Any  # likewise
    second: Any  # one for each pair


class PickFreeze:
    """The scheme for the ``sets`` (sets, d), which mark inputs. The first ``singles`` of them hold one input each.

    With ``pairs``, it also gives the second-order index of each pair of those singles. Its blocks of points are A, B,
    each AB_S and then, for pairs, each BA_i.
    """

    def __init__(self, inputs: Inputs, sets: Array, singles: int, pairs: bool) -> None:
        self.inputs = inputs
        self.sets = sets
        self.singles = singles
        self.pairs = list(combinations(range(singles), 2)) if pairs else []
        self.blocks = 2 + len(sets)
        if self.pairs:
            self.blocks += singles

    def by_order(self, shares: Any) -> ByOrder:
        """Split this scheme's shares by their order. The parts of an array are views of it."""
        count = len(self.sets)
        return ByOrder(shares[:count], shares[count : 2 * count], shares[2 * count :])

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Return the points (blocks, n, d), where A and B have the normal scores ``first`` and ``second``."""
        A = self.inputs.at_normal(first)
        B = self.inputs.at_normal(second)
        blocks = [A, B]
        blocks += [np.where(members, B, A) for members in self.sets]
        if self.pairs:
            blocks += [np.where(members, A, B) for members in self.sets[: self.singles]]
        return np.array(blocks)

    def sums(self, Y: Array) -> Array:
        """Return the rows n, Σy and Σy², then the sum for each V_S, T_S and V_ij, from outputs (blocks, n, columns)."""
        at_A, at_B = Y[:2]
        at_AB, at_BA = np.split(Y[2:], [len(self.sets)])
        change = at_AB - at_A
        first = np.sum(at_B * change, axis=1)
        total = np.sum(change**2, axis=1) / 2
        rows = [*variance_sums(Y[:2]), *first, *total]
        if self.pairs:
            products = np.einsum("ink,jnk->ijk", change[: self.singles], at_BA - at_B, optimize=True)
            rows += [(products[i, j] + products[j, i]) / 2 for i, j in self.pairs]
        return np.array(rows)

    def of_the_unexplained(self, shares: Array) -> Array:
        """Return each index's part of the variance that a surrogate misses.

        What runs do not resolve is mostly interaction. So it counts much in the total index of any input that matters,
        and little in a first-order index unless that input alone has nearly all the variance. The two powers were
        chosen by trial; benchmarks/intervals.py would show a change.
        """
        first, total, second = self.by_order(shares)
        return np.concatenate([first**2, np.sqrt(np.clip(total, 0, 1)), np.zeros(len(second))])

    def exact(self, chaos: ChaosVariance) -> Array:
        """Return the indices of a chaos expansion, each as the sum of the shares of some of its terms."""
        involves = chaos.involves
        first = []
        total = []
        for members in self.sets:
            involves_others = involves[:, ~members].any(axis=1)
            involves_members = involves[:, members].any(axis=1)
            first.append(chaos.shares @ ~involves_others)
            total.append(chaos.shares @ involves_members)
        involves_two = involves.sum(axis=1) == 2
        second = [chaos.shares @ (involves_two & involves[:, i] & involves[:, j]) for i, j in self.pairs]
        return np.array([*first, *total, *second])


def screened_shares(posterior: Posterior, scheme: PickFreeze, n: int, rng: np.random.Generator) -> Shares:
    """Return the scheme's shares of a number with many inputs, in two stages.

    A small sample settles the inputs that matter little. Only the others, and the groups, get up to ``n`` points and
    second-order indices.
    """
    screening = PickFreeze(scheme.inputs, scheme.sets, scheme.singles, pairs=False)
    screened = estimate_shares(posterior, screening, _SCREENING_POINTS, rng)
    first, total, _ = screening.by_order(screened.overall)
    screened_totals = np.array([share.estimate for share in total[: scheme.singles]])
    notes = screened.warnings

    sampled_pairs = {}
    if not has_code(notes, CONSTANT.code):
        leading = _leading_inputs(screened_totals)
        rows = [*leading, *range(scheme.singles, len(scheme.sets))]
        closer = PickFreeze(scheme.inputs, scheme.sets[rows], len(leading), pairs=bool(scheme.pairs))
        sampled = estimate_shares(posterior, closer, n, rng, may_stop_early=True)
        found = closer.by_order(sampled.overall)
        for k, row in enumerate(rows):
            first[row] = found.first[k]
            total[row] = found.total[k]
        for (i, j), share in zip(closer.pairs, found.second):
            sampled_pairs[leading[i], leading[j]] = share
        notes = sampled.warnings  # the screening's own imprecision is gone from the shares that matter

    second = []
    for i, j in scheme.pairs:
        most = min(total[i].interval[1], total[j].interval[1])  # a pair holds no more than either's total
        nil = 0 * screened_totals[i]  # which is NaN if the output does not vary
        second.append(sampled_pairs.get((i, j), Estimate(nil, (0, most))))
    return Shares([*first, *total, *second], [], notes, screened.unexplained)


def _leading_inputs(totals: Array) -> Array:
    """Return, in order, the numbers of at least two inputs whose screened total indices deserve the large sample."""
    count = max(np.sum(totals > _MAJOR), min(np.sum(totals > _MINOR), MOST_SAMPLED), 2)
    return np.sort(np.argsort(-totals)[:count])
