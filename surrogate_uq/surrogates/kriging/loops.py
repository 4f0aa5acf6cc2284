"""The kernels' compiled loops. ``columns`` are points stored as (d, n), so that the inner loops vectorise."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...core.compiling import compiled
from ...core.numeric import Array

_EXACT = {"contract", "nnan", "nsz"}
_SUMS = _EXACT | {"reassoc"}
_FARTHEST = 300.0  # e⁻³⁰⁰ is nothing, and still far from underflow
NODES = 32  # per unit of a coordinate, in a table of Gaussians


@intrinsic
def _float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@compiled(inner=True, fastmath=_EXACT, forceinline=True)
def _exp(x: float) -> float:
    """To full precision, for |x| < 700. Unlike the C library's, this exponential vectorises."""
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10  # x = k log 2 + r
    r2 = r * r
    odd = 1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800 + r2 * (1 / 6227020800)))))
    even = 1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
    return (1 + (r + r2 * (even + r * odd))) * _float_from_bits((np.int64(np.int32(k)) + 1023) << 52)


def lifted(Z: Array, left: bool) -> Array:
    """Rows (a, |a|², 1) or (−2b, 1, |b|²), whose products are squared distances."""
    out = np.empty((len(Z), Z.shape[1] + 2))
    _lift(Z, left, out)
    return out


@compiled()
def _lift(Z: Array, left: bool, out: Array) -> None:
    n, d = Z.shape
    for i in range(n):
        total = 0.0
        for k in range(d):
            out[i, k] = Z[i, k] if left else -2 * Z[i, k]
            total += Z[i, k] * Z[i, k]
        out[i, d] = total if left else 1.0
        out[i, d + 1] = 1.0 if left else total


def decay(squares: Array) -> Array:
    """e^−squares, in place."""
    squares = np.ascontiguousarray(squares)
    _decay(squares.reshape(-1))
    return squares


@compiled(fastmath=_EXACT)
def _decay(flat: Array) -> None:
    for j in range(len(flat)):
        flat[j] = _exp(-min(max(flat[j], 0.0), _FARTHEST))


def matern(squares: Array, square: float) -> Array:
    """In place."""
    squares = np.ascontiguousarray(squares)
    _matern(squares.reshape(-1), square)
    return squares


@compiled(fastmath=_EXACT)
def _matern(flat: Array, square: float) -> None:
    for j in range(len(flat)):
        h = min(np.sqrt(max(flat[j], 0.0)), _FARTHEST)
        flat[j] = (1 + h * (1 + square * h)) * _exp(-h)


@compiled(inner=True, fastmath=_EXACT, forceinline=True)
def _matern_ratio(h: float, square: float) -> float:
    """−k′(h) / (h k(h))."""
    return (1 - 2 * square + square * h) / (1 + h * (1 + square * h))


@compiled(fastmath=_EXACT)
def matern_slope(squares: Array, K: Array, square: float) -> Array:
    for i in range(len(K)):
        row, values = squares[i], K[i]
        for j in range(i):
            row[j] = values[j] * _matern_ratio(np.sqrt(max(row[j], 0.0)), square)
    return squares


@compiled()
def mirror_product(W: Array, factor: Array) -> None:
    """Make W symmetric from its lower triangle times that of ``factor``, with a diagonal of 0."""
    for i in range(len(W)):
        W[i, i] = 0.0
        for j in range(i):
            W[j, i] = W[i, j] = W[i, j] * factor[i, j]


@compiled(fastmath=_EXACT)
def product(A: Array, columns: Array, square: float, lower: bool) -> Array:
    K, gaps = np.ones((len(A), columns.shape[1])), np.empty(columns.shape[1])
    for i in range(len(A)):
        row, n = K[i], i + 1 if lower else len(gaps)
        gaps[:] = 0.0
        for k in range(len(columns)):
            x, column = A[i, k], columns[k]
            for j in range(n):
                h = abs(x - column[j])
                gaps[j] += h
                row[j] = min(row[j] * (1 + h * (1 + square * h)), 1e100)
        for j in range(n):
            row[j] *= _exp(-min(gaps[j], _FARTHEST))
    return K


@compiled(fastmath=_SUMS)
def product_pullback(columns: Array, K: Array, W: Array, square: float) -> Array:
    gradient = np.zeros(columns.shape)
    for i in range(1, len(K)):
        weighted = W[i, :i] * K[i, :i]
        for k in range(len(columns)):
            x, column, target, total = columns[k, i], columns[k], gradient[k], 0.0
            for j in range(i):
                pull = weighted[j] * (column[j] - x) * _matern_ratio(abs(x - column[j]), square)
                total += pull
                target[j] -= pull
            target[i] += total
    return gradient


def additive(A: Array, columns: Array, share: float, gaussian: bool, square: float, lower: bool) -> Array:
    """With eˣ and e⁻ˣ of each coordinate, e^−|a − b| = min(eᵃ e⁻ᵇ, e⁻ᵃ eᵇ) costs no exponential per pair."""
    K = np.ones((len(A), columns.shape[1]))
    ups, own_ups = (Z if gaussian else np.exp(np.clip(Z, -_FARTHEST, _FARTHEST)) for Z in (columns, A))
    _additive(A, own_ups, columns, ups, ups if gaussian else 1 / ups, share, gaussian, square, lower, K)
    return K


@compiled(fastmath=_EXACT)
def _additive(
    A: Array,
    own_ups: Array,
    columns: Array,
    ups: Array,
    downs: Array,
    share: float,
    gaussian: bool,
    square: float,
    lower: bool,
    K: Array,
) -> None:
    rest = 1 - share
    for i in range(len(A)):
        row, n = K[i], i + 1 if lower else K.shape[1]
        for k in range(len(columns)):
            x, column, up, down = A[i, k], columns[k], ups[k], downs[k]
            rise, fall = share * own_ups[i, k], share / own_ups[i, k]
            if gaussian:
                for j in range(n):
                    row[j] *= rest + share * _exp(-min((x - column[j]) * (x - column[j]), _FARTHEST))
            else:
                for j in range(n):
                    h = abs(x - column[j])
                    row[j] *= rest + (1 + h * (1 + square * h)) * min(rise * down[j], fall * up[j])


@compiled(inner=True, fastmath=_SUMS)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled(fastmath=_EXACT)
def tabulated_sums(A: Array, columns: Array, share: float, weights: Array, table: Array, zeros: Array) -> Array:
    """The near-additive Gaussian kernel times ``weights``, with no exponential per pair.

    For x = g + δ and g the nearest node, e^−(x − c)² = e^−(g − c)² · e^−δ² · e^2δ(c − g). The first factor is in
    ``table``, where ``zeros`` are the rows of each input's node 0. Eight terms of the last leave an error of 10⁻¹⁶.
    """
    d, n = columns.shape
    sums, row, rest = np.empty(len(A)), np.empty(n), 1 - share
    for i in range(len(A)):
        for j in range(n):
            row[j] = 1.0
        for k in range(d):
            node = int(np.rint(A[i, k] * NODES))
            g, column, near = node / NODES, columns[k], table[zeros[k] + node]
            delta = A[i, k] - g
            size, slope, offset = share * _exp(-delta * delta), 2 * delta, -2 * delta * g
            for j in range(n):
                u = slope * column[j] + offset
                series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040)))))
                row[j] *= rest + size * near[j] * (1 + u * (1 + u * series))
        sums[i] = _dot(row, weights)
    return sums


@compiled(inner=True, fastmath=_EXACT)
def _one_input(x: float, column: Array, n: int, gaussian: bool, square: float, value: Array, slope: Array) -> None:
    """k(x − column[:n]) into ``value``, and its derivative in x into ``slope``."""
    if gaussian:
        for j in range(n):
            value[j] = _exp(-min((x - column[j]) * (x - column[j]), _FARTHEST))
            slope[j] = 2 * (column[j] - x) * value[j]
    else:
        for j in range(n):
            h = min(abs(x - column[j]), _FARTHEST)
            falling = _exp(-h)
            value[j] = (1 + h * (1 + square * h)) * falling
            slope[j] = (column[j] - x) * (1 - 2 * square + square * h) * falling


def additive_pullback(
    columns: Array, K: Array, W: Array, share: float, gaussian: bool, square: float
) -> tuple[Array, float]:
    gradient = np.zeros(columns.shape)
    return gradient, _additive_pullback(columns, W * K, share, gaussian, square, gradient)


@compiled(fastmath=_SUMS)
def _additive_pullback(
    columns: Array, WK: Array, share: float, gaussian: bool, square: float, gradient: Array
) -> float:
    in_share, value, slope = 0.0, np.empty(len(WK)), np.empty(len(WK))
    for i in range(1, len(WK)):
        weighted = WK[i]
        for k in range(len(columns)):
            _one_input(columns[k, i], columns[k], i, gaussian, square, value, slope)
            target, total = gradient[k], 0.0
            for j in range(i):
                others = weighted[j] / (1 - share + share * value[j])
                in_share += others * (value[j] - 1)
                pull = others * share * slope[j]
                total += pull
                target[j] -= pull
            target[i] += total
    return in_share
