"""The kernels' compiled loops.

These names mean the same throughout:

- ``A`` holds m points, shape (m, d). ``columns`` holds n points as shape (d, n), so that the inner loops vectorise.
- ``quadratic`` is the c of the Matérn kernel k(h) = (1 + h + c h²) e⁻ʰ. With ``gaussian``, k(h) = exp(−h²) instead.
- ``share`` is the w of the near-additive kernel Π (1 − w + w k(hᵢ)), where hᵢ is the distance in input i.
- With ``lower``, the two sets of points are the same, and only the lower triangle of their matrix is computed.
- A *pullback* is the gradient of Σ_{j<i} W_ij K_ij in the points, where K is their kernel matrix.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...core.compiling import compiled
from ...core.numeric import Array

# LLVM's fast-math flags. The first set keeps the order of operations. The second lets a sum be reordered to vectorise.
_IN_ORDER = {"contract", "nnan", "nsz"}
_ANY_ORDER = _IN_ORDER | {"reassoc"}

_LARGEST_EXPONENT = 300.0  # e⁻³⁰⁰ is nothing, and still far from underflow
NODES_PER_UNIT = 32  # of a coordinate, in a table of Gaussians

_LOG2_E = 1.4426950408889634
# log 2 in two parts. The first ends in zero bits, so that its product with a small integer is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# The layout of a float64.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52


@intrinsic
def _float_from_bits(context: Any, bits: Any) -> Any:
    """Read the bits of an int64 as a float64, in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@compiled(inner=True, fastmath=_IN_ORDER, forceinline=True)
def _exp(x: float) -> float:
    """Return eˣ to full precision, for |x| < 700. Unlike the C library's, this exponential vectorises.

    With x = k log 2 + r (Cody and Waite's range reduction), eˣ = 2ᵏ eʳ. The second factor is its Taylor series to r¹³.
    """
    k = np.floor(x * _LOG2_E + 0.5)
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    r2 = r * r
    odd = 1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800 + r2 * (1 / 6227020800)))))
    even = 1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
    series = 1 + (r + r2 * (even + r * odd))
    return series * _float_from_bits((np.int64(np.int32(k)) + _EXPONENT_BIAS) << _MANTISSA_BITS)


def distance_factor(Z: Array, left: bool) -> Array:
    """Return the left or the right factor, shape (n, d + 2), of the squared distances between two sets of points.

    A left row is (a, |a|², 1) and a right row is (−2b, 1, |b|²), so that their product is |a − b|².
    """
    out = np.empty((len(Z), Z.shape[1] + 2))
    _fill_distance_factor(Z, left, out)
    return out


@compiled()
def _fill_distance_factor(Z: Array, left: bool, out: Array) -> None:
    n, d = Z.shape
    for i in range(n):
        squared_norm = 0.0
        for k in range(d):
            if left:
                out[i, k] = Z[i, k]
            else:
                out[i, k] = -2 * Z[i, k]
            squared_norm += Z[i, k] * Z[i, k]
        if left:
            out[i, d] = squared_norm
            out[i, d + 1] = 1.0
        else:
            out[i, d] = 1.0
            out[i, d + 1] = squared_norm


def decay(squares: Array) -> Array:
    """Return exp(−squares), written over ``squares`` if that is contiguous."""
    squares = np.ascontiguousarray(squares)
    _decay(squares.reshape(-1))
    return squares


@compiled(fastmath=_IN_ORDER)
def _decay(flat: Array) -> None:
    for j in range(len(flat)):
        flat[j] = _exp(-min(max(flat[j], 0.0), _LARGEST_EXPONENT))


def matern(squares: Array, quadratic: float) -> Array:
    """Return the Matérn kernel at these squared distances, written over them if they are contiguous."""
    squares = np.ascontiguousarray(squares)
    _matern(squares.reshape(-1), quadratic)
    return squares


@compiled(fastmath=_IN_ORDER)
def _matern(flat: Array, quadratic: float) -> None:
    for j in range(len(flat)):
        h = min(np.sqrt(max(flat[j], 0.0)), _LARGEST_EXPONENT)
        flat[j] = (1 + h * (1 + quadratic * h)) * _exp(-h)


@compiled(inner=True, fastmath=_IN_ORDER, forceinline=True)
def _matern_ratio(h: float, quadratic: float) -> float:
    """Return −k′(h) / (h k(h)) for the Matérn kernel, in which the exponentials cancel."""
    return (1 - 2 * quadratic + quadratic * h) / (1 + h * (1 + quadratic * h))


@compiled(fastmath=_IN_ORDER)
def matern_slope(squares: Array, K: Array, quadratic: float) -> Array:
    """Overwrite the squared distances below the diagonal with −k′(h) / h, and return them. ``K`` holds k(h)."""
    for i in range(len(K)):
        row = squares[i]
        values = K[i]
        for j in range(i):
            row[j] = values[j] * _matern_ratio(np.sqrt(max(row[j], 0.0)), quadratic)
    return squares


@compiled()
def mirror_product(W: Array, factor: Array) -> None:
    """Multiply the lower triangle of ``W`` by that of ``factor``, copy it to the upper one, and zero the diagonal."""
    for i in range(len(W)):
        W[i, i] = 0.0
        for j in range(i):
            W[j, i] = W[i, j] = W[i, j] * factor[i, j]


@compiled(fastmath=_IN_ORDER)
def product(A: Array, columns: Array, quadratic: float, lower: bool) -> Array:
    """Return the product Matérn kernel's matrix, shape (m, n). All inputs share one exponential, of Σ hᵢ."""
    K = np.ones((len(A), columns.shape[1]))
    summed_distances = np.empty(columns.shape[1])
    for i in range(len(A)):
        row = K[i]
        count = i + 1 if lower else len(summed_distances)
        summed_distances[:] = 0.0
        for k in range(len(columns)):
            x = A[i, k]
            column = columns[k]
            for j in range(count):
                h = abs(x - column[j])
                summed_distances[j] += h
                row[j] = min(row[j] * (1 + h * (1 + quadratic * h)), 1e100)  # the cap prevents overflow
        for j in range(count):
            row[j] *= _exp(-min(summed_distances[j], _LARGEST_EXPONENT))
    return K


@compiled(fastmath=_ANY_ORDER)
def product_pullback(columns: Array, K: Array, W: Array, quadratic: float) -> Array:
    """Return the product Matérn kernel's pullback, shape (d, n)."""
    gradient = np.zeros(columns.shape)
    for i in range(1, len(K)):
        weighted = W[i, :i] * K[i, :i]
        for k in range(len(columns)):
            x = columns[k, i]
            column = columns[k]
            target = gradient[k]
            total = 0.0
            for j in range(i):
                # The pair's derivative in point i. That in point j is its opposite.
                term = weighted[j] * (column[j] - x) * _matern_ratio(abs(x - column[j]), quadratic)
                total += term
                target[j] -= term
            target[i] += total
    return gradient


def additive(A: Array, columns: Array, share: float, gaussian: bool, quadratic: float, lower: bool) -> Array:
    """Return the near-additive kernel's matrix, shape (m, n).

    With eˣ and e⁻ˣ of each coordinate, a Matérn's e^−|a − b| = min(eᵃ e⁻ᵇ, e⁻ᵃ eᵇ) costs no exponential per pair.
    """
    K = np.ones((len(A), columns.shape[1]))
    if gaussian:
        # The loop then makes no use of these three, which need only have the right shapes.
        exp_A = A
        exp_columns = exp_minus_columns = columns
    else:
        exp_A = np.exp(np.clip(A, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        exp_columns = np.exp(np.clip(columns, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        exp_minus_columns = 1 / exp_columns
    _additive(A, exp_A, columns, exp_columns, exp_minus_columns, share, gaussian, quadratic, lower, K)
    return K


@compiled(fastmath=_IN_ORDER)
def _additive(
    A: Array,
    exp_A: Array,
    columns: Array,
    exp_columns: Array,
    exp_minus_columns: Array,
    share: float,
    gaussian: bool,
    quadratic: float,
    lower: bool,
    K: Array,
) -> None:
    """Multiply ``K``, which starts as ones, by each input's factor of the near-additive kernel."""
    rest = 1 - share
    for i in range(len(A)):
        row = K[i]
        count = i + 1 if lower else K.shape[1]
        for k in range(len(columns)):
            x = A[i, k]
            column = columns[k]
            exp_b = exp_columns[k]
            exp_minus_b = exp_minus_columns[k]
            w_exp_a = share * exp_A[i, k]
            w_exp_minus_a = share / exp_A[i, k]
            if gaussian:
                for j in range(count):
                    row[j] *= rest + share * _exp(-min((x - column[j]) * (x - column[j]), _LARGEST_EXPONENT))
            else:
                for j in range(count):
                    h = abs(x - column[j])
                    polynomial = 1 + h * (1 + quadratic * h)
                    row[j] *= rest + polynomial * min(w_exp_a * exp_minus_b[j], w_exp_minus_a * exp_b[j])


@compiled(inner=True, fastmath=_ANY_ORDER)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled(fastmath=_IN_ORDER)
def tabulated_sums(A: Array, columns: Array, share: float, weights: Array, table: Array, zero_rows: Array) -> Array:
    """Return the near-additive Gaussian kernel's matrix times ``weights``, shape (m,), with no exponential per pair.

    For x = g + δ and g the nearest node, e^−(x − c)² = e^−(g − c)² · e^−δ² · e^2δ(c − g). The first factor is in
    ``table``, where ``zero_rows`` are the rows of each input's node 0. Eight terms of the last factor's Taylor series
    leave an error of 10⁻¹⁶.
    """
    d, n = columns.shape
    sums = np.empty(len(A))
    row = np.empty(n)
    rest = 1 - share
    for i in range(len(A)):
        for j in range(n):
            row[j] = 1.0
        for k in range(d):
            node = int(np.rint(A[i, k] * NODES_PER_UNIT))
            g = node / NODES_PER_UNIT
            column = columns[k]
            at_node = table[zero_rows[k] + node]
            delta = A[i, k] - g
            size = share * _exp(-delta * delta)
            slope = 2 * delta
            offset = -2 * delta * g
            for j in range(n):
                u = slope * column[j] + offset  # 2δ(c − g)
                series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040)))))
                row[j] *= rest + size * at_node[j] * (1 + u * (1 + u * series))
        sums[i] = _dot(row, weights)
    return sums


@compiled(inner=True, fastmath=_IN_ORDER)
def _one_input(x: float, column: Array, n: int, gaussian: bool, quadratic: float, value: Array, slope: Array) -> None:
    """Write k(|x − column[:n]|) into ``value``, and its derivative in x into ``slope``."""
    if gaussian:
        for j in range(n):
            value[j] = _exp(-min((x - column[j]) * (x - column[j]), _LARGEST_EXPONENT))
            slope[j] = 2 * (column[j] - x) * value[j]
    else:
        for j in range(n):
            h = min(abs(x - column[j]), _LARGEST_EXPONENT)
            exp_minus_h = _exp(-h)
            value[j] = (1 + h * (1 + quadratic * h)) * exp_minus_h
            slope[j] = (column[j] - x) * (1 - 2 * quadratic + quadratic * h) * exp_minus_h


def additive_pullback(
    columns: Array, K: Array, W: Array, share: float, gaussian: bool, quadratic: float
) -> tuple[Array, float]:
    """Return the near-additive kernel's pullback, shape (d, n), and the same sum's derivative in the share."""
    gradient = np.zeros(columns.shape)
    by_share = _additive_pullback(columns, W * K, share, gaussian, quadratic, gradient)
    return gradient, by_share


@compiled(fastmath=_ANY_ORDER)
def _additive_pullback(
    columns: Array, WK: Array, share: float, gaussian: bool, quadratic: float, gradient: Array
) -> float:
    """Add the pullback to ``gradient``, and return the derivative in the share. ``WK`` is W times K, entry by entry."""
    by_share = 0.0
    value = np.empty(len(WK))
    slope = np.empty(len(WK))
    for i in range(1, len(WK)):
        weighted = WK[i]
        for k in range(len(columns)):
            _one_input(columns[k, i], columns[k], i, gaussian, quadratic, value, slope)
            target = gradient[k]
            total = 0.0
            for j in range(i):
                others = weighted[j] / (1 - share + share * value[j])  # W times the other inputs' factors
                by_share += others * (value[j] - 1)
                term = others * share * slope[j]
                total += term
                target[j] -= term
            target[i] += total
    return by_share
