"""The runs that test the evidence before an adaptive design may stop: at suspects, in gaps, and where none has been."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...surrogates.common.neighbours import follow_ups
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.auto import AutoSurrogate
from ..posterior.curve import FieldModel, naming, posterior_of
from ..posterior.gaps import in_gaps
from ..posterior.number import Model
from .exploration import unmet_regions

_POINTS = 4096
_LEADING_MODES = 2  # of a curve, whose tails are explored


class Checks:
    """``X`` holds all the points so far, and ``succeeded`` marks those that gave a value."""

    def __init__(
        self, surrogates: Iterable[AutoSurrogate | FieldSurrogate], inputs: Inputs, X: Array, succeeded: Array
    ) -> None:
        self.surrogates = list(surrogates)
        self.posteriors = [posterior_of(surrogate, inputs) for surrogate in self.surrogates]
        self.inputs = inputs
        self.X = X
        self.succeeded = succeeded

    def at_suspects(self, rng: np.random.Generator) -> Array:
        """Runs next to each unsettled suspect. They would not settle a stochastic simulator's."""
        columns = self.inputs.columns
        tried = columns.one_hot(self.X)
        for surrogate, posterior in zip(self.surrogates, self.posteriors):
            trained = naming(posterior).surrogate
            if surrogate.unsettled_ is None or trained is None or trained.runs.stochastic:
                continue
            points = surrogate.unsettled_.points
            if len(points := follow_ups(trained.runs, points, tried, rng)):
                return columns.from_one_hot(points)  # another output's may be the same runs, so they wait
        return self.X[:0]

    def in_crash_gaps(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Points drawn from the laws where runs may crash, and the probability of that region."""
        varying = self.inputs.varying
        sample = varying.at_normal(normal_stream(len(varying), rng)(_POINTS))
        inside = self._may_crash(sample)
        return self.inputs.with_constants(sample[inside]), float(inside.mean())

    def in_unmet_regions(self, tail: float, seed: int) -> Array:
        random = self.inputs.random
        failed = set(map(bytes, np.ascontiguousarray(self.X[~self.succeeded][:, random])))

        def allowed(points: Array) -> Array:
            is_new = np.array([bytes(x) not in failed for x in np.ascontiguousarray(points)])
            return is_new & ~self._may_crash(points)

        outputs = [output for posterior in self.posteriors for output in _predictions(posterior)]
        runs = self.X[self.succeeded][:, random]
        return self.inputs.with_constants(unmet_regions(self.inputs.varying, runs, outputs, allowed, tail, seed))

    def _may_crash(self, X: Array) -> Array:
        return np.any([in_gaps(posterior, X)[0] for posterior in self.posteriors], axis=0)


def _predictions(posterior: Model | FieldModel) -> Sequence[Callable[[Array], Array]]:
    return posterior.modes[:_LEADING_MODES] if isinstance(posterior, FieldModel) else [posterior]
