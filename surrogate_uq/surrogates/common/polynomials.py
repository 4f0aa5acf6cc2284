"""Tensor polynomial bases, evaluated by three-term recurrence, and ones orthonormal under the inputs' laws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from ...core.codec import stored_as
from ...core.compiling import compiled
from ...core.errors import require
from ...core.numeric import Array, varies
from ...inputs.laws.law import Law
from .scales import ASINH, LOG, PLAIN, InputScale

MOST_TERMS = 20_000
_BLOCK = 128  # points that are evaluated together, so that their table stays in the processor's cache
_LEAST_NORM = 1e-7  # a new polynomial with a smaller norm is only rounding: the measure has no more of them

# A tail is judged by the law's quantiles at these normal scores.
_PROBE_SCORES = (-7.0, -5.0, -1.0, 0.0, 1.0, 5.0, 7.0)
# An exponential tail grows about as the square of the score: by a factor of 1.8 from 5 to 7. This is well above that.
_HEAVY_GROWTH = 2.6
_FLOOR_DIVISOR = 10  # a logarithm is followed down to a tenth of the lowest value that the law is expected to give


@compiled(fastmath={"contract"})
def _evaluate(
    T: Array, recurrence: Array, degrees: Array, starts: Array, slots: Array, weights: Array, out: Array
) -> None:
    """Add the basis at the scaled points ``T`` to ``out``, shape (terms, n).

    If ``weights`` is not empty, add the terms' weighted sum to ``out``, shape (1, n). ``degrees``, ``starts`` and
    ``slots`` are the fields of a ``_Layout``.
    """
    d = T.shape[1]
    stride = recurrence.shape[1] + 1
    table = np.empty((d * stride, _BLOCK))  # row k · stride + p holds input k's polynomial of degree p
    x = np.empty(_BLOCK)
    term = np.empty(_BLOCK)
    for first in range(0, len(T), _BLOCK):
        size = min(_BLOCK, len(T) - first)
        # Tabulate the polynomials of each input at this block of points.
        for k in range(d):
            for i in range(size):
                x[i] = T[first + i, k]
                table[k * stride, i] = 1.0
            for p in range(degrees[k]):
                shift = recurrence[k, p, 0]
                gain = recurrence[k, p, 1]
                drag = recurrence[k, p, 2]
                new = table[k * stride + p + 1]
                last = table[k * stride + p]
                before = table[k * stride + max(p - 1, 0)]  # drag is 0 for p = 0
                for i in range(size):
                    new[i] = gain * (x[i] - shift) * last[i] - drag * before[i]
        # Multiply the factors of each term.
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


class _Layout(NamedTuple):
    """The terms of a basis in compressed sparse rows, which leaves out every factor of degree 0."""

    degrees: Array  # (d,): the highest degree that any term uses of each input
    starts: Array  # (terms + 1,): the factors of term t are slots[starts[t] : starts[t + 1]]
    slots: Array  # each factor's row in the table of ``_evaluate``


@stored_as("basis")
@dataclass(frozen=True)
class Basis:
    """The products Π_k P_{k, terms[t, k]}(scale(x)_k), with P_0 = 1 and P_{p+1} = gain (t − shift) P_p − drag P_{p−1}.

    Outside ``box``, if there is one, they go on by point reflection, 2 f(edge) − f(2 edge − x), which keeps their
    slope but not their growth.
    """

    scale: InputScale
    recurrence: Array  # (d, degree, 3): shift, gain and drag, which are all 0 past an input's highest degree
    terms: Array  # (terms, d): each term's degree in each input
    box: Array | None = None  # (2, d): the low and the high corner, in physical units

    @classmethod
    def monomials(cls, scale: InputScale, degree: int) -> "Basis":
        """Return the basis of the constant and all monomials up to ``degree``, in the inputs that vary."""
        d = len(scale.factor)
        active = np.flatnonzero(scale.factor)
        count = comb(len(active) + degree, degree)
        require(count <= MOST_TERMS, f"degree {degree} in {len(active)} inputs makes {count} terms. Lower degree.")
        terms = []
        for total_degree in range(degree + 1):
            for factors in combinations_with_replacement(active, total_degree):
                terms.append(np.bincount(np.array(factors, int), minlength=d))
        recurrence = np.tile([0.0, 1.0, 0.0], (d, max(degree, 1), 1))  # P_{p+1} = t P_p
        return cls(scale, recurrence, np.array(terms))

    def with_terms(self, terms: Array) -> "Basis":
        """Return the basis of other products of the same polynomials."""
        return replace(self, terms=terms)

    @property
    def highest(self) -> Array:
        """The highest degree available for each input."""
        gains = self.recurrence[:, :, 1]
        return np.count_nonzero(gains, axis=1)

    def matrix(self, X: Array) -> Array:
        """Return the value of each term at each point, shape (n, terms)."""
        if not self.terms.any():
            return np.ones((len(X), 1))
        return self._values(X, np.empty(0), len(self.terms)).T

    def combine(self, X: Array, coefficients: Array) -> Array:
        """Return ``matrix(X) @ coefficients``, shape (n,), without forming the matrix."""
        if not self.terms.any():
            return np.full(len(X), coefficients[0])
        return self._values(X, coefficients, 1)[0]

    def _values(self, X: Array, weights: Array, rows: int) -> Array:
        """Return each term at ``X``, or their sum if there are ``weights``, with shape (rows, n)."""
        T = self.scale(X)
        if self.box is None:
            return self._values_at_scaled(T, weights, rows)
        low, high = self.scale(self.box)
        edge = np.clip(T, low, high)
        values = self._values_at_scaled(edge, weights, rows)
        outside = np.any(edge != T, axis=1)
        mirrored = np.clip(2 * edge[outside] - T[outside], low, high)
        values[:, outside] = 2 * values[:, outside] - self._values_at_scaled(mirrored, weights, rows)
        return values

    def _values_at_scaled(self, T: Array, weights: Array, rows: int) -> Array:
        """Return the same as ``_values``, at points that are already scaled, and with no regard to the box."""
        out = np.zeros((rows, len(T)))
        # The copies are contiguous and writable, so numba compiles only one version of the loop.
        layout = [np.array(part) for part in self._layout]
        _evaluate(np.ascontiguousarray(T), np.array(self.recurrence), *layout, np.array(weights), out)
        return out

    @cached_property
    def _layout(self) -> _Layout:
        rows, inputs = np.nonzero(self.terms)
        stride = self.recurrence.shape[1] + 1
        return _Layout(
            degrees=self.terms.max(axis=0),
            starts=np.searchsorted(rows, np.arange(len(self.terms) + 1)),
            slots=inputs * stride + self.terms[rows, inputs],
        )


class _Measure(NamedTuple):
    """A discrete law of one scaled input: its values, and their probabilities."""

    nodes: Array
    weights: Array

    @classmethod
    def empirical(cls, values: Array) -> "_Measure":
        return cls(values, np.full(len(values), 1 / len(values)))


class _Variable(NamedTuple):
    """The function of an input in which it is expanded. The fields are as in ``InputScale``."""

    kind: int
    origin: float
    width: float


def orthonormal_basis(X: Array, laws: Sequence[Law] | None, degree: int, logged: Array | None = None) -> Basis:
    """Return polynomials up to ``degree`` that are orthonormal under ``laws``, or else over the columns of ``X``.

    The inputs that ``logged`` marks are taken in logarithm. The basis has only its constant term; see ``with_terms``.
    """
    scale = InputScale.standardising(X, logged)
    if laws is None:
        measures = [_Measure.empirical(column) for column in scale(X).T]
    else:
        scale, measures = _standardised_under(laws, X, scale)
    recurrences = []
    for measure, column in zip(measures, X.T):
        highest = 0
        if varies(column):
            # An input seen at m levels cannot tell degree m from the lower ones.
            highest = min(degree, len(np.unique(column)) - 1)
        recurrences.append(_stieltjes(measure, highest, degree))
    return Basis(scale, np.stack(recurrences), np.zeros((1, X.shape[1]), int))


def _standardised_under(laws: Sequence[Law], X: Array, asked: InputScale) -> tuple[InputScale, list[_Measure]]:
    """Return a scale on which each input has mean 0 and variance 1 under its law, and each law's quadrature on it.

    An input is in logarithm if its law calls for that, or else if it is so in the scale that was ``asked`` for.
    """
    variables = [_variable_for(law) for law in laws]
    kind = np.array([variable.kind for variable in variables])
    origin = np.array([variable.origin for variable in variables])
    width = np.array([variable.width for variable in variables])
    also_logged = (asked.kind == LOG) & (kind == PLAIN)
    kind = np.where(also_logged, LOG, kind)
    width = np.where(also_logged, asked.width, width)

    centre = np.zeros(X.shape[1])
    factor = np.ones(X.shape[1])
    measures = []
    for k, law in enumerate(laws):
        if law.constant:
            nodes, weights = _Measure.empirical(X[:, k])
        else:
            nodes, weights = law.quadrature
        own_scale = InputScale(kind[[k]], origin[[k]], width[[k]], np.zeros(1), np.ones(1))
        values = own_scale(nodes[:, None])[:, 0]
        centre[k] = weights @ values
        std = np.sqrt(weights @ (values - centre[k]) ** 2)
        factor[k] = 1 / (std or 1.0)
        measures.append(_Measure((values - centre[k]) * factor[k], weights))
    return InputScale(kind, origin, width, centre, factor), measures


def _variable_for(law: Law) -> _Variable:
    """Choose the function of an input in which to expand it.

    Polynomials are complete only for tails that fall at least exponentially. Log-normal and log-uniform laws, and other
    heavy tails, are expanded in a logarithm, or in asinh if they have no lower end.
    """
    low, _ = law.support()
    lowest, far_below, below, median, above, far_above, highest = law.at_normal(np.array(_PROBE_SCORES))
    heavy = not law.discrete and (
        highest - median > _HEAVY_GROWTH * (far_above - median)
        or median - lowest > _HEAVY_GROWTH * (median - far_below)
    )
    if law.scipy_name in ("loguniform", "reciprocal") and low > 0:
        return _Variable(LOG, origin=0.0, width=low / _FLOOR_DIVISOR)
    if law.spec["law"] == "lognormal":
        return _Variable(LOG, origin=0.0, width=lowest / _FLOOR_DIVISOR)
    if law.scipy_name == "lognorm" or (heavy and np.isfinite(low) and lowest > low):
        return _Variable(LOG, origin=low, width=(lowest - low) / _FLOOR_DIVISOR)
    if heavy:
        return _Variable(ASINH, origin=median, width=above - below)
    return _Variable(PLAIN, origin=0.0, width=1.0)


def _stieltjes(measure: _Measure, degree: int, padded_to: int) -> Array:
    """Return the recurrence of the polynomials that are orthonormal under a discrete measure, by Stieltjes' procedure.

    Its shape is (padded_to, 3), as in ``Basis``. The rows are 0 beyond ``degree``, or once the measure has no more.
    """
    recurrence = np.zeros((padded_to, 3))
    # Each polynomial is held as its values at the nodes times √weights, so that inner products are plain dot products.
    nodes = measure.nodes
    before = np.zeros_like(nodes)
    last = np.sqrt(measure.weights)
    norm = 0.0
    for p in range(degree):
        shift = last @ (nodes * last)
        new = (nodes - shift) * last - norm * before
        new_norm = float(np.linalg.norm(new))
        if new_norm < _LEAST_NORM:
            break
        recurrence[p] = [shift, 1 / new_norm, norm / new_norm]
        before = last
        last = new / new_norm
        norm = new_norm
    return recurrence
