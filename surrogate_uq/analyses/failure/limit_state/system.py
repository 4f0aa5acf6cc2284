"""The posterior of a system's margin, from a kriging of each component's.

A *margin* is negative where there is failure. A series system ("any") has the least of its components' margins, and a
parallel one ("all") the greatest. ``U`` holds points of standard normal space, shape (n, d).
"""

import numpy as np
from scipy import special

from ....core.numeric import Array, spread
from ....core.streams import normal_stream
from ..problem import System
from .kriged import LimitState
from .paths import PlausibleMargins, sample_paths

_SCALING_POINTS = 256
_FARTHEST_SCORE = 40  # Φ(−40) is 0 in double precision


class SystemState:
    """This offers for a system what ``LimitState`` does for one output. ``coarse`` is that of a cheaper code."""

    def __init__(self, problem: System, coarse: "SystemState | None" = None) -> None:
        self.problem = problem
        if coarse is None:
            self.parts = [LimitState(part) for part in problem.parts]
        else:
            self.parts = [LimitState(part, coarse=other) for part, other in zip(problem.parts, coarse.parts)]
        self.sign = 1 if problem.kind == "any" else -1  # the component with the least sign · margin decides
        self.scales = np.ones((len(self.parts), 1))

    def update(self, *, search: bool = False) -> None:
        """Refit each component, and measure its margin's spread, so that the margins compare as distances."""
        for part in self.parts:
            part.update(search=search)
        U = normal_stream(self.problem.d, 0)(_SCALING_POINTS)
        self.scales = np.array([[spread(part.mean(U))] for part in self.parts])

    def _deciding(self, values: Array) -> Array:
        """Return the deciding component's value at each point, from ``values`` of shape (components, n)."""
        return self.sign * np.min(self.sign * values, axis=0)

    def component_means(self, U: Array) -> Array:
        """Return each component's scaled margin, shape (components, n)."""
        return np.array([part.mean(U) for part in self.parts]) / self.scales

    def mean(self, U: Array) -> Array:
        """Return the deciding component's scaled margin, shape (n,)."""
        return self._deciding(self.component_means(U))

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        """Return a margin and a deviation, each of shape (n,), for which Φ(−margin / deviation) is P(failure).

        Without noise their ratio is that of the component which decides most surely.
        """
        means, stds = np.transpose([part.mean_std(U) for part in self.parts], (1, 0, 2))
        if self.noisy:
            # The components' noises are taken as independent, so the chances multiply: those of being safe for a series
            # system, and those of failing for a parallel one.
            log_chance = np.sum(special.log_ndtr(self.sign * means / stds), axis=0)
            z = self.sign * special.ndtri_exp(log_chance)
            return np.clip(z, -_FARTHEST_SCORE, _FARTHEST_SCORE), np.ones(len(U))
        mean = self._deciding(means / self.scales)
        z = self._deciding(means / stds)
        return mean, (np.abs(mean) + 1e-100) / (np.abs(z) + 1e-100)

    def covariance(self, U: Array) -> Array:
        """Return the margin's covariance, shape (n, n). Points that different components decide are unrelated."""
        scores = []
        for part in self.parts:
            mean, std = part.mean_std(U)
            scores.append(self.sign * (mean / std))
        deciding = np.argmin(scores, axis=0)

        covariance = np.zeros((len(U), len(U)))
        for k in np.unique(deciding):
            rows = deciding == k
            covariance[np.ix_(rows, rows)] = self.parts[k].covariance(U[rows]) / self.scales[k] ** 2
        return covariance

    def plausible_margins(self, U: Array, rng: np.random.Generator) -> PlausibleMargins:
        """Return the mean at these points, and sample paths of the posterior."""
        if not self.noisy:
            return PlausibleMargins(sample_paths(self.mean(U), self.covariance(U), self.overconfidence, rng))

        # In units of the noise, the margin z is known about as well as a linear fit to the runs. The noise's size is
        # estimated too, which adds an error in proportion to z. All the points are taken to err together.
        z, _ = self.mean_std(U)
        error = np.sqrt((self.problem.d + 1) / len(self.problem.y))
        growth = np.hypot(1, z / 2)
        covariance = error**2 * np.outer(growth, growth)
        return PlausibleMargins(sample_paths(z, covariance, 1.0, rng), noise_stds=1.0)

    def largest_miss(self, U: Array, y: Array) -> float:
        """Return by how many deviations the worst component missed the new runs at ``U``."""
        return max(part.largest_miss(U, part.problem.known_outputs(U)) for part in self.parts)

    def common_margin(self, U: Array) -> Array | None:
        """Return the system's margin in the outputs' own units, shape (n,).

        There is one only if all the components have one threshold, as for the largest of several outputs, and all are
        kriged. Otherwise this returns None.
        """
        thresholds = {(event.side, event.threshold) for event in self.problem.events}
        if len(thresholds) > 1:
            return None
        outputs = [part.outputs_at(part.mean(U)) for part in self.parts]
        if any(output is None for output in outputs):
            return None
        return self._deciding(self.problem.parts[0].margin(np.array(outputs)))

    def outputs_at(self, levels: Array) -> Array:
        """Return the outputs for which ``common_margin`` has these values."""
        return self.problem.parts[0].output(levels)

    @property
    def noisy(self) -> bool:
        return self.problem.noisy

    @property
    def looks_noisy(self) -> bool:
        return any(part.looks_noisy for part in self.parts)

    @property
    def suspects(self) -> Array:
        """These runs look like glitches to at least one component."""
        return np.unique(np.concatenate([part.suspects for part in self.parts]))

    @property
    def q2(self) -> float:
        return min(part.q2 for part in self.parts)

    @property
    def surprising_failures(self) -> int:
        return sum(part.surprising_failures for part in self.parts)

    @property
    def overconfidence(self) -> float:
        return max(part.overconfidence for part in self.parts)
