"""Monte Carlo estimates under the kernel densities of bootstrap resamples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from ...inputs.laws.nonparametric import silverman_factor


@dataclass(frozen=True)
class KernelResampler:
    """Maps a resample D and random numbers U, independent of it, to a sample of D's kernel density.

    A uniform picks a kernel among the resample's, kept sorted, and normals add the kernel's noise. Like the inverse
    Rosenblatt transform, this moves points little when D changes, but it needs no root finding.
    """

    data: Array  # sorted by the model's output if joint, column by column if not
    joint: bool

    def resamples(self, count: int, size: int, rng: np.random.Generator) -> Array:
        n, d = self.data.shape
        rows = np.sort(rng.integers(n, size=(count, size, 1 if self.joint else d)), axis=1)
        return self.data[rows, np.arange(d)]

    def numbers(self, count: int, runs: int, rng: np.random.Generator) -> tuple[Array, Array]:
        d = self.data.shape[1]
        return rng.random((count, runs, 1 if self.joint else d)), rng.standard_normal((count, runs, d))

    def bandwidth(self, size: int) -> float:
        return silverman_factor(size, self.data.shape[1] if self.joint else 1)

    def points(self, D: Array, U: tuple[Array, Array]) -> Array:
        size, scale = D.shape[1], self.data.std(axis=0)
        centred = (D - D.mean(axis=1, keepdims=True)) / scale
        if self.joint:
            values, vectors = np.linalg.eigh(centred.mT @ centred / (size - 1))
            noise = U[1] @ (vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT)
        else:
            noise = U[1] * centred.std(axis=1, ddof=1, keepdims=True)
        X = np.take_along_axis(D, (U[0] * size).astype(int), axis=1) + self.bandwidth(size) * scale * noise
        return np.where(self.data.min(axis=0) > 0, np.abs(X), X)  # kernels are reflected at 0 for a positive column

    def estimates(
        self, h: Callable[[Array], Array], count: int, size: int, runs: int, rng: np.random.Generator, *, frozen: bool
    ) -> Array:
        """Rows of ``count`` means of h: from (D, U), and if ``frozen`` also from (D, U′) and (D′, U)."""
        step, parts = max(200_000 // max(runs, size), 1), []
        for start in range(0, count, step):
            m = min(step, count - start)
            D, U = self.resamples(m, size, rng), self.numbers(m, runs, rng)
            cases = [(D, U)]
            if frozen:
                cases += [(D, self.numbers(m, runs, rng)), (self.resamples(m, size, rng), U)]
            parts.append([h(self.points(*case).reshape(m * runs, -1)).reshape(m, runs).mean(axis=1) for case in cases])
        return np.concatenate(parts, axis=1)
