"""The runs that test the evidence before an adaptive design may stop.

They go next to each *suspect*, which is a run that the fit left out as a likely glitch; into each *gap*, which is a
region where runs have crashed; and where no run has been.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...surrogates.common.neighbours import follow_ups
from ..posterior.adapter import ModelLike
from ..posterior.curve import posterior_of
from ..posterior.gaps import in_gaps
from ..posterior.protocol import Mode, Posterior
from .exploration import unmet_regions

_POINTS = 4096  # from the input laws, among which those in a gap are found
_LEADING_MODES = 2  # of a curve, whose tails are explored


class CrashRegion(NamedTuple):
    """The region in which runs may crash."""

    points: Array  # drawn from the input laws within it
    probability: float


class Checks:
    """Proposes such runs, given each output's surrogate, the points ``X`` so far, and whether each ``succeeded``.

    ``X`` and the proposed points have a column for every input, the constants included.
    """

    def __init__(self, surrogates: Iterable[ModelLike], inputs: Inputs, X: Array, succeeded: Array) -> None:
        self.posteriors: list[Posterior] = [posterior_of(surrogate, inputs) for surrogate in surrogates]
        self.inputs = inputs
        self.X = X
        self.succeeded = succeeded

    def at_suspects(self, rng: np.random.Generator) -> Array:
        """Return points next to the suspects that may yet be true, for the first output that has any to test."""
        columns = self.inputs.columns
        tried = columns.one_hot(self.X)
        for posterior in self.posteriors:
            runs = posterior.fitted_runs
            if posterior.unsettled is None or runs is None:
                continue
            if runs.stochastic:  # nearby runs would not settle such a simulator's suspects
                continue
            points = follow_ups(runs, posterior.unsettled.points, tried, rng)
            if len(points):
                return columns.from_one_hot(points)  # another output's suspects may be the same runs, so they wait
        return self.X[:0]

    def crash_region(self, rng: np.random.Generator) -> CrashRegion:
        """Return a sample of the region where runs may crash, and that region's probability."""
        varying = self.inputs.varying
        sample = varying.at_normal(normal_stream(len(varying), rng)(_POINTS))
        inside = self._may_crash(sample)
        return CrashRegion(self.inputs.with_constants(sample[inside]), float(inside.mean()))

    def in_unmet_regions(self, tail: float, seed: int) -> Array:
        """Return points for the half-spaces of probability ``tail`` that no run has met, away from any crashes."""
        random = self.inputs.random
        failed = set(map(bytes, np.ascontiguousarray(self.X[~self.succeeded][:, random])))

        def allowed(points: Array) -> Array:
            is_new = np.array([bytes(x) not in failed for x in np.ascontiguousarray(points)])
            return is_new & ~self._may_crash(points)

        predictions: list[Mode] = []
        for posterior in self.posteriors:
            predictions += posterior.modes[:_LEADING_MODES]
        runs = self.X[self.succeeded][:, random]
        points = unmet_regions(self.inputs.varying, runs, predictions, allowed, tail, seed)
        return self.inputs.with_constants(points)

    def _may_crash(self, X: Array) -> Array:
        """Return whether each point of the random inputs lies in a gap of any output."""
        return np.any([in_gaps(posterior, X).crashed for posterior in self.posteriors], axis=0)
