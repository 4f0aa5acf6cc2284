"""Tensor polynomial bases evaluated by three-term recurrence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ...core.codec import stored_as
from ...core.compiling import compiled
from ...core.errors import require
from ...core.numeric import Array, varies
from ...inputs.laws.law import Law
from .scales import ASINH, LOG, PLAIN, InputScale

MOST_TERMS = 20_000
_BLOCK = 128


@compiled(fastmath={"contract"})
def _evaluate(
    T: Array, recurrence: Array, tops: Array, starts: Array, slots: Array, weights: Array, out: Array
) -> None:
    """Fill ``out`` (terms, n) with the basis or, given ``weights``, ``out`` (1, n) with the weighted sum."""
    d, stride = T.shape[1], recurrence.shape[1] + 1
    table, x, term = np.empty((d * stride, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, len(T), _BLOCK):
        size = min(_BLOCK, len(T) - first)
        for k in range(d):
            for i in range(size):
                x[i] = T[first + i, k]
                table[k * stride, i] = 1.0
            for p in range(tops[k]):
                shift, gain, drag = recurrence[k, p, 0], recurrence[k, p, 1], recurrence[k, p, 2]
                new, last, before = table[k * stride + p + 1], table[k * stride + p], table[k * stride + max(p - 1, 0)]
                for i in range(size):
                    new[i] = gain * (x[i] - shift) * last[i] - drag * before[i]
        for t in range(len(starts) - 1):
            weight = weights[t] if len(weights) else 1.0
            for i in range(size):
                term[i] = weight
            for slot in range(starts[t], starts[t + 1]):
                factor = table[slots[slot]]
                for i in range(size):
                    term[i] *= factor[i]
            target = out[0 if len(weights) else t, first : first + size]
            for i in range(size):
                target[i] += term[i]


@stored_as("basis")
@dataclass(frozen=True)
class Basis:
    """Products Π_k P_{k, terms[t, k]}(scale(x)_k), with P_{p+1} = gain (t − shift) P_p − drag P_{p−1}.

    Outside ``box``, if there is one, they go on by point reflection, 2 f(edge) − f(2 edge − x), which keeps their
    slope but not their growth.
    """

    scale: InputScale
    recurrence: Array  # (d, degree, 3): shift, gain, drag
    terms: Array  # (terms, d)
    box: Array | None = None  # (2, d), in physical units

    @classmethod
    def monomials(cls, scale: InputScale, degree: int) -> "Basis":
        """The constant and all monomials up to ``degree`` in the inputs that vary."""
        active = np.flatnonzero(scale.factor)
        count = comb(len(active) + degree, degree)
        require(count <= MOST_TERMS, f"degree {degree} in {len(active)} inputs makes {count} terms. Lower degree.")
        picks = [pick for p in range(degree + 1) for pick in combinations_with_replacement(active, p)]
        terms = np.array([np.bincount(np.array(pick, int), minlength=len(scale.factor)) for pick in picks])
        return cls(scale, np.tile([0.0, 1.0, 0.0], (len(scale.factor), max(degree, 1), 1)), terms)

    def with_terms(self, terms: Array) -> "Basis":
        return replace(self, terms=terms)

    @property
    def highest(self) -> Array:
        """The highest degree available for each input."""
        return np.count_nonzero(self.recurrence[:, :, 1], axis=1)

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        rows, inputs = np.nonzero(self.terms)
        slots = inputs * (self.recurrence.shape[1] + 1) + self.terms[rows, inputs]
        return self.terms.max(axis=0), np.searchsorted(rows, np.arange(len(self.terms) + 1)), slots

    def _apply(self, X: Array, weights: Array, rows: int) -> Array:
        def at(T: Array) -> Array:
            out = np.zeros((rows, len(T)))
            layout = map(np.array, self._layout)
            _evaluate(np.ascontiguousarray(T), np.array(self.recurrence), *layout, np.array(weights), out)
            return out

        T = self.scale(X)
        if self.box is None:
            return at(T)
        low, high = self.scale(self.box)
        edge = np.clip(T, low, high)
        values, outside = at(edge), np.any(edge != T, axis=1)
        values[:, outside] = 2 * values[:, outside] - at(np.clip(2 * edge[outside] - T[outside], low, high))
        return values

    def matrix(self, X: Array) -> Array:
        """Shape (n, terms)."""
        return np.ones((len(X), 1)) if not self.terms.any() else self._apply(X, np.empty(0), len(self.terms)).T

    def combine(self, X: Array, coefficients: Array) -> Array:
        return np.full(len(X), coefficients[0]) if not self.terms.any() else self._apply(X, coefficients, 1)[0]


def _stieltjes(nodes: Array, weights: Array, degree: int, padded_to: int) -> Array:
    """The recurrence of the polynomials orthonormal to a discrete measure; zero rows where there are no more."""
    recurrence = np.zeros((padded_to, 3))
    before, last, norm = np.zeros_like(nodes), np.sqrt(weights), 0.0
    for p in range(degree):
        shift = last @ (nodes * last)
        new = (nodes - shift) * last - norm * before
        new_norm = float(np.linalg.norm(new))
        if new_norm < 1e-7:
            break
        recurrence[p] = shift, 1 / new_norm, norm / new_norm
        before, last, norm = last, new / new_norm, new_norm
    return recurrence


def _variable_for(law: Law) -> tuple[int, float, float]:
    """Kind, origin and width of the variable to expand in.

    Polynomials are complete only for tails that fall at least exponentially. Log-normal and log-uniform laws,
    and other heavy tails, are expanded in a logarithm.
    """
    low, high = law.support()
    z = law.at_normal(np.array([-7.0, -5, -1, 0, 1, 5, 7]))
    # An exponential tail grows as z²: a factor of 1.8 between scores 5 and 7.
    heavy = not law.discrete and (z[6] - z[3] > 2.6 * (z[5] - z[3]) or z[3] - z[0] > 2.6 * (z[3] - z[1]))
    if law.scipy_name in ("loguniform", "reciprocal") and low > 0:
        return LOG, 0.0, low / 10
    if law.spec["law"] == "lognormal":
        return LOG, 0.0, z[0] / 10
    if law.scipy_name == "lognorm" or (heavy and np.isfinite(low) and z[0] > low):
        return LOG, low, (z[0] - low) / 10
    return (ASINH, z[3], z[4] - z[2]) if heavy else (PLAIN, 0.0, 1.0)


def orthonormal_basis(X: Array, laws: Sequence[Law] | None, degree: int, logged: Array | None = None) -> Basis:
    """Orthonormal to ``laws``, or to the columns of ``X``. The inputs flagged in ``logged`` are taken in logarithm."""
    d = X.shape[1]
    scale = InputScale.standardising(X, logged)
    if laws is None:
        measures = [(column, np.full(len(X), 1 / len(X))) for column in scale(X).T]
    else:
        kind, origin, width = map(np.array, zip(*map(_variable_for, laws)))
        extra = (scale.kind == LOG) & (kind == PLAIN)
        kind, width = np.where(extra, LOG, kind), np.where(extra, scale.width, width)
        measures, centre, factor = [], np.zeros(d), np.ones(d)
        for k, law in enumerate(laws):
            nodes, weights = (X[:, k], np.full(len(X), 1 / len(X))) if law.constant else law.quadrature
            alone = InputScale(kind[[k]], origin[[k]], width[[k]], np.zeros(1), np.ones(1))
            values = alone(nodes[:, None])[:, 0]
            centre[k] = weights @ values
            factor[k] = 1 / (np.sqrt(weights @ (values - centre[k]) ** 2) or 1.0)
            measures.append(((values - centre[k]) * factor[k], weights))
        scale = InputScale(kind, origin, width, centre, factor)
    # An input seen at m levels cannot tell degree m from the lower ones.
    tops = [min(degree, len(np.unique(column)) - 1) * int(varies(column)) for column in X.T]
    recurrence = np.stack([_stieltjes(*measure, top, degree) for measure, top in zip(measures, tops)])
    return Basis(scale, recurrence, np.zeros((1, d), int))
