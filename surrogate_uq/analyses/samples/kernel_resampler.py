"""Monte Carlo estimates under the kernel densities of bootstrap resamples of some measurements.

Such an estimate has two independent sources of chance: the resample, and the random numbers that draw points from its
kernel density. Keeping them apart lets either be held fixed while the other is drawn again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from ...inputs.laws.nonparametric import silverman_factor

_BLOCK = 200_000  # points that are held at once


class RandomNumbers(NamedTuple):
    """The numbers that draw ``runs`` points from each of ``count`` kernel densities."""

    picks: Array  # uniform, to pick a kernel: shape (count, runs, 1) if the density is joint, else (count, runs, d)
    normals: Array  # for the kernel's noise: shape (count, runs, d)


class PickFreeze(NamedTuple):
    """Three sets of estimates, each of shape (count,). The last two share one source of chance with the first."""

    base: Array
    same_data: Array  # from the same resamples, with new random numbers
    same_numbers: Array  # from new resamples, with the same random numbers


@dataclass(frozen=True)
class KernelResampler:
    """Maps a resample of the data, and random numbers that are independent of it, to a sample of its kernel density.

    A uniform picks a kernel among the resample's, which are kept sorted, and normals add the kernel's noise. Like the
    inverse Rosenblatt transform, this moves points little when the resample changes, but it needs no root finding.
    """

    data: Array  # (measurements, d): sorted by the model's output if ``joint``, and otherwise column by column
    joint: bool  # whether there is one density of all the columns, or an independent one of each

    @property
    def _densities(self) -> int:
        """The number of independent kernel densities."""
        return 1 if self.joint else self.data.shape[1]

    def bandwidth(self, size: int) -> float:
        """Return the kernels' width for ``size`` measurements, in their standard deviations, by Silverman's rule."""
        dimension = self.data.shape[1] if self.joint else 1
        return silverman_factor(size, dimension)

    def resamples(self, count: int, size: int, rng: np.random.Generator) -> Array:
        """Return ``count`` bootstrap resamples, each in the order of the data. The shape is (count, size, d)."""
        n, d = self.data.shape
        rows = rng.integers(n, size=(count, size, self._densities))
        return self.data[np.sort(rows, axis=1), np.arange(d)]

    def numbers(self, count: int, runs: int, rng: np.random.Generator) -> RandomNumbers:
        """Draw the random numbers for ``count`` samples of ``runs`` points."""
        picks = rng.random((count, runs, self._densities))
        normals = rng.standard_normal((count, runs, self.data.shape[1]))
        return RandomNumbers(picks, normals)

    def points(self, resamples: Array, numbers: RandomNumbers) -> Array:
        """Return a sample of each resample's kernel density, shape (count, runs, d)."""
        size = resamples.shape[1]
        scale = self.data.std(axis=0)
        centred = (resamples - resamples.mean(axis=1, keepdims=True)) / scale
        if self.joint:
            # The symmetric square root of the covariance varies smoothly with the resample, even if that is singular.
            variances, axes = np.linalg.eigh(centred.mT @ centred / (size - 1))
            root = axes * np.sqrt(np.maximum(variances, 0))[:, None, :] @ axes.mT
            noise = numbers.normals @ root
        else:
            noise = numbers.normals * centred.std(axis=1, ddof=1, keepdims=True)
        rows = (numbers.picks * size).astype(int)
        X = np.take_along_axis(resamples, rows, axis=1) + self.bandwidth(size) * scale * noise
        is_positive = self.data.min(axis=0) > 0
        return np.where(is_positive, np.abs(X), X)  # the kernels of a positive column are reflected at 0

    def estimates(
        self, integrand: Callable[[Array], Array], count: int, size: int, runs: int, rng: np.random.Generator
    ) -> Array:
        """Return ``count`` means of the integrand, each over ``runs`` points from a resample of ``size``."""
        means = []
        for block in _block_sizes(count, size, runs):
            resamples = self.resamples(block, size, rng)
            means.append(self._means(integrand, resamples, self.numbers(block, runs, rng)))
        return np.concatenate(means)

    def pick_freeze(
        self, integrand: Callable[[Array], Array], count: int, runs: int, rng: np.random.Generator
    ) -> PickFreeze:
        """Return ``count`` means of the integrand over ``runs`` points, and the same with each source redrawn."""
        size = len(self.data)
        base = []
        same_data = []
        same_numbers = []
        for block in _block_sizes(count, size, runs):
            resamples = self.resamples(block, size, rng)
            numbers = self.numbers(block, runs, rng)
            new_numbers = self.numbers(block, runs, rng)
            new_resamples = self.resamples(block, size, rng)
            base.append(self._means(integrand, resamples, numbers))
            same_data.append(self._means(integrand, resamples, new_numbers))
            same_numbers.append(self._means(integrand, new_resamples, numbers))
        return PickFreeze(np.concatenate(base), np.concatenate(same_data), np.concatenate(same_numbers))

    def _means(self, integrand: Callable[[Array], Array], resamples: Array, numbers: RandomNumbers) -> Array:
        """Return the integrand's mean over the points drawn from each resample."""
        X = self.points(resamples, numbers)
        count, runs, d = X.shape
        return integrand(X.reshape(-1, d)).reshape(count, runs).mean(axis=1)


def _block_sizes(count: int, size: int, runs: int) -> list[int]:
    """Split ``count`` estimates into blocks whose resamples and points fit in memory."""
    step = max(_BLOCK // max(runs, size), 1)
    return [min(step, count - start) for start in range(0, count, step)]
