"""Correlation kernels as compiled loops, on coordinates already divided by their length scales.

With h the distance (radial forms) or each coordinate's gap (product and additive forms):
Matérn 3/2 is (1 + h) e⁻ʰ, Matérn 5/2 is (1 + h + h²/3) e⁻ʰ, and the Gaussian is exp(−h²).
The additive forms are Π (1 − w + w k(h)): w → 0 is a sum of one-input functions, w = 1 the plain product.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._numeric import Array, compiled

MATERN32, MATERN52, GAUSSIAN = 0, 1, 2
RADIAL, PRODUCT, ADDITIVE = 0, 1, 2


@dataclass(frozen=True)
class Kernel:
    shape: int
    form: int
    words: str
    rate: float  # a length scale ℓ, in the usual convention, divides a coordinate by ℓ / rate


KERNELS = {
    "matern32": Kernel(MATERN32, RADIAL, "Matérn 3/2", 3**0.5),
    "matern52": Kernel(MATERN52, RADIAL, "Matérn 5/2", 5**0.5),
    "gaussian": Kernel(GAUSSIAN, RADIAL, "Gaussian", 0.5**0.5),
    "matern32_product": Kernel(MATERN32, PRODUCT, "product Matérn 3/2", 3**0.5),
    "matern52_product": Kernel(MATERN52, PRODUCT, "product Matérn 5/2", 5**0.5),
    "matern32_additive": Kernel(MATERN32, ADDITIVE, "near-additive Matérn 3/2", 3**0.5),
    "matern52_additive": Kernel(MATERN52, ADDITIVE, "near-additive Matérn 5/2", 5**0.5),
    "gaussian_additive": Kernel(GAUSSIAN, ADDITIVE, "near-additive Gaussian", 0.5**0.5),
}
_EXACT = {"contract", "nnan", "nsz"}
_SUMS = _EXACT | {"reassoc"}


@intrinsic
def _float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@compiled(fastmath=_EXACT)
def _decay(values: Array) -> None:
    """Replace each x ≥ 0 by e⁻ˣ to full precision. Unlike the C library's, this exponential vectorises."""
    for j in range(len(values)):
        x = -min(values[j], 300.0)
        k = np.floor(x * 1.4426950408889634 + 0.5)
        r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10  # x = k log 2 + r
        r2 = r * r
        odd = 1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800 + r2 * (1 / 6227020800)))))
        even = 1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
        values[j] = (1 + (r + r2 * (even + r * odd))) * _float_from_bits((np.int64(np.int32(k)) + 1023) << 52)


@compiled(fastmath=_EXACT)
def _one_input(shape: int, x: float, column: Array, value: Array, slope: Array) -> None:
    """k(x − column) into ``value``, and its derivative in x into ``slope``."""
    for j in range(len(value)):
        h = abs(x - column[j])
        value[j] = h * h if shape == GAUSSIAN else h
    _decay(value)
    linear = 0.0 if shape == GAUSSIAN else 1.0
    square = 1 / 3 if shape == MATERN52 else 0.0
    lead = 2.0 if shape == GAUSSIAN else 1 / 3 if shape == MATERN52 else 1.0
    for j in range(len(value)):
        gap = x - column[j]
        h = abs(gap)
        slope[j] = -gap * (lead + square * h) * value[j]
        value[j] *= 1 + h * (linear + square * h)


@compiled(fastmath=_EXACT)
def _row(shape: int, form: int, share: float, z: Array, columns: Array, out: Array, work: Array, extra: Array) -> None:
    """Correlations of the point ``z`` with the first ``len(out)`` points of ``columns`` (d, n)."""
    n, square = len(out), 1 / 3 if shape == MATERN52 else 0.0
    for j in range(n):
        out[j], work[j] = 1.0, 0.0
    grouped = len(z) // 4 * 4 if form == RADIAL else 0
    for k in range(0, grouped, 4):  # four inputs a pass, since memory traffic is the cost
        a, b, c, d = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        za, zb, zc, zd = z[k], z[k + 1], z[k + 2], z[k + 3]
        for j in range(n):
            work[j] += ((za - a[j]) ** 2 + (zb - b[j]) ** 2) + ((zc - c[j]) ** 2 + (zd - d[j]) ** 2)
    for k in range(grouped, len(z)):
        x, column = z[k], columns[k]
        if form == RADIAL:
            for j in range(n):
                work[j] += (x - column[j]) ** 2
        elif form == PRODUCT:
            for j in range(n):
                h = abs(x - column[j])
                work[j] += h
                out[j] = min(out[j] * (1 + h * (1 + square * h)), 1e100)
        else:
            _one_input(shape, x, column, work, extra)
            for j in range(n):
                out[j] *= 1 - share + share * work[j]
    if form == ADDITIVE:
        return
    if form == RADIAL and shape != GAUSSIAN:
        for j in range(n):
            h = work[j] = min(np.sqrt(work[j]), 300.0)
            out[j] = 1 + h * (1 + square * h)
    _decay(work)
    for j in range(n):
        out[j] *= work[j]


@compiled(fastmath=_SUMS)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled()
def correlations(shape: int, form: int, share: float, Z: Array, columns: Array, lower_only: bool) -> Array:
    """The (m, n) correlations between the rows of ``Z`` and ``columns``."""
    n = columns.shape[1]
    K, work, extra = np.zeros((len(Z), n)), np.empty(n), np.empty(n)
    for i in range(len(Z)):
        end = i + 1 if lower_only else n
        _row(shape, form, share, Z[i], columns, K[i, :end], work[:end], extra[:end])
    return K


@compiled()
def weighted_sums(shape: int, form: int, share: float, Z: Array, columns: Array, weights: Array) -> Array:
    """``correlations(...) @ weights`` without the matrix."""
    n = len(weights)
    result, row, work, extra = np.empty(len(Z)), np.empty(n), np.empty(n), np.empty(n)
    for i in range(len(Z)):
        _row(shape, form, share, Z[i], columns, row, work, extra)
        result[i] = _dot(row, weights)
    return result


@compiled(fastmath=_SUMS)
def pullback(shape: int, form: int, share: float, columns: Array, weighted: Array) -> tuple[Array, float]:
    """The gradient of Σ_{j<i} W_ij K_ij in the coordinates (d, n) and in ``share``, given ``weighted`` = W ∘ K."""
    d, n = columns.shape
    gradient, in_share = np.zeros((d, n)), 0.0
    factor, pull = np.empty(n), np.empty(n)
    square, lead = (1 / 3, 1 / 3) if shape == MATERN52 else (0.0, 1.0)
    for i in range(1, n):
        row = weighted[i]
        if form == RADIAL:
            for j in range(i):
                factor[j] = 0.0
            for k in range(d if shape != GAUSSIAN else 0):
                x, column = columns[k, i], columns[k]
                for j in range(i):
                    factor[j] += (x - column[j]) ** 2
            for j in range(i):
                h = np.sqrt(factor[j])
                factor[j] = row[j] * (2.0 if shape == GAUSSIAN else (lead + square * h) / (1 + h * (1 + square * h)))
        for k in range(d):
            x, column, target = columns[k, i], columns[k], gradient[k]
            if form == RADIAL:
                for j in range(i):
                    pull[j] = factor[j] * (column[j] - x)
            elif form == PRODUCT:
                for j in range(i):
                    h = abs(x - column[j])
                    pull[j] = row[j] * (column[j] - x) * (lead + square * h) / (1 + h * (1 + square * h))
            else:
                _one_input(shape, x, column, factor[:i], pull[:i])
                for j in range(i):
                    others = row[j] / (1 - share + share * factor[j])
                    in_share += others * (factor[j] - 1)
                    pull[j] *= others * share
            total = 0.0
            for j in range(i):
                total += pull[j]
                target[j] -= pull[j]
            target[i] += total
    return gradient, in_share
