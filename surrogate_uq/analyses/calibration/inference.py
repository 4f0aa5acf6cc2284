"""The state of a calibration: its runs, the emulator that is fitted to them, and the posterior that follows.

A *run* is one call of the simulator. A *suspect* is a run whose value the other runs contradict; it is left out of the
emulator. It is *unsettled* until runs next to it have shown whether it is a glitch or the truth. The rest are *sound*.
"""

from collections.abc import Callable, Collection
from copy import copy
from typing import NamedTuple

import numpy as np

from ...core.errors import StudyError
from ...core.numeric import Array, first_occurrences
from ...surrogates.common.neighbours import follow_ups
from ...surrogates.common.regions import Region
from ...surrogates.common.runs import Runs
from ...surrogates.kriging.suspects import as_numbers, suspect_rows, unsettled_rows
from .distances import compare_runs
from .emulator import Emulator
from .emulator_fit import fit_emulator
from .likelihood import Likelihood
from .revision import needs_revising, revise
from .sampler import Sample, posterior_sample, tempered_sample
from .unknowns import Unknowns

DRAWS = 4000  # equally weighted ones, which stand for a posterior

# These are tuning choices, with no derivation. benchmarks/calibration.py shows a change in the first two.
ROUGH_PARTICLES = 320  # of a rough sample, which is enough to choose runs or to revise the noise
_ROUGH_MOVES = 3  # of those particles, at each step of the tempering
_MOST_REVISIONS = 5
_BEST_SHARE = 0.1  # a suspect matters if it fits as well as this share of the sound runs
_NOTABLE_MASS = 0.01  # or if the region around it holds this share of the posterior


class Posterior(NamedTuple):
    """A sample of the posterior, with the likelihood that it was drawn under."""

    likelihood: Likelihood
    sample: Sample


def least_runs(parameter_count: int) -> int:
    """Return the fewest successful runs that an emulator is fitted to."""
    return parameter_count + 3


class Inference:
    """A calibration in progress, from the runs ``X`` (n, d) and ``Y`` (n, measured sites), with NaN for a crash.

    Parameters
    ----------
    errors : function or None
        If the runs are a surrogate's predictions, it gives the independent parts of their error, (n, parts, sites).
    gradients : function, optional
        It gives the derivatives at points that have been run, (n, d, sites), with NaN where unknown; or None.
    trusted : collection of points
        The user has declared the runs at these to be true, so they are never suspects.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        X: Array,
        Y: Array,
        rng: np.random.Generator,
        errors: Callable[[Array], Array] | None,
        gradients: Callable[[Array], Array | None] | None = None,
        trusted: Collection[Array] = (),
    ) -> None:
        self.unknowns = unknowns
        self.X = X
        self.Y = Y
        self.rng = rng
        self.errors = errors
        self.gradients = gradients
        self.trusted = {tuple(x) for x in trusted}
        self.spent = 0  # the runs that have been added
        self.local = False  # whether the emulator keeps to a trust region around the best runs
        self.suspects = np.empty(0, int)  # rows of X
        self.unsettled = np.empty(0, int)  # those of the suspects that may yet be true
        self.emulator: Emulator | None = None  # the latest, from which the next fit starts
        self.final: Posterior | None = None  # set if the buying of runs ends with the posterior in hand

    def add_runs(self, X: Array, Y: Array) -> None:
        self.X = np.vstack([self.X, X])
        self.Y = np.vstack([self.Y, Y])
        self.spent += len(X)

    def refit(self) -> Likelihood:
        """Screen the runs for suspects, fit the emulator to the sound ones, and return the likelihood under it."""
        rows = self._screen()
        if len(rows) < least_runs(len(self.unknowns.parameters)):
            raise StudyError(
                f"only {len(rows)} of {len(self.Y)} runs succeeded, which is too few to calibrate on. Add runs."
            )
        X = self.X[rows]
        # The outputs may be compared as logarithms. Their errors and derivatives follow by the chain rule.
        Y, slopes = self.unknowns.evidence.to_compared_scale(self.Y[rows])
        if self.errors is None:
            errors = np.zeros((len(X), 0, Y.shape[1]))
        else:
            errors = self.errors(X) * slopes[:, None]
        gradients = None
        if self.gradients is not None:
            gradients = self.gradients(X)
        if gradients is not None:
            gradients = gradients * slopes[:, None]

        runs = Runs(X, Y, gradients=gradients).encoded(self.unknowns.inputs.columns, None)
        noise, distances = compare_runs(self.unknowns, X, Y)
        self.emulator = fit_emulator(runs.X, Y, noise, distances, errors, self.emulator, self.local, runs.gradients)
        return Likelihood(self.unknowns, self.emulator)

    def rough_draws(self, likelihood: Likelihood, power: float = 1.0) -> Array:
        """Return a few quick draws of the posterior in which the noise's variance is divided by ``power``."""
        return tempered_sample(likelihood, ROUGH_PARTICLES, self.rng, power, _ROUGH_MOVES).U

    def revise(self, likelihood: Likelihood, U: Array) -> bool:
        """Revise the noise, the outliers and the specimens by the draws ``U``. Return whether the posterior moves."""
        if not needs_revising(self.unknowns):
            return False
        self.unknowns, changed = revise(likelihood, U, self.rng)
        return changed

    def posterior(self) -> Posterior:
        """Return the posterior given all the runs, after revising the likelihood until it settles."""
        if self.final is not None:
            return self.final
        likelihood = self.refit()
        if needs_revising(self.unknowns):
            for _ in range(_MOST_REVISIONS):
                changed = self.revise(likelihood, self.rough_draws(likelihood))
                if not changed:
                    break
                likelihood = self.refit()
        likelihood = Likelihood(self.unknowns, likelihood.emulator)  # with the last revision, however small
        return Posterior(likelihood, posterior_sample(likelihood, self.rng))

    def influential_suspects(self, candidates: Array) -> Array:
        """Return the rows of the unsettled suspects that could move the posterior.

        Such a run fits the readings well, or lies among the ``candidates``, which are the inputs at posterior draws.
        """
        if not len(self.unsettled):
            return self.unsettled
        sound = self._sound_rows()
        rows = np.concatenate([self.unsettled, sound])
        Y, _ = self.unknowns.evidence.to_compared_scale(self.Y[rows])
        distances = compare_runs(self.unknowns, self.X[rows], Y).distances
        suspect_distances, sound_distances = np.split(distances, [len(self.unsettled)])
        fits_well = suspect_distances <= np.quantile(sound_distances, _BEST_SHARE)

        one_hot = self.unknowns.inputs.columns.one_hot
        is_in_posterior = np.zeros(len(self.unsettled), bool)
        for k, row in enumerate(self.unsettled):
            region = Region.around(one_hot(self.X[[row]]), one_hot(self.X[sound]))
            is_in_posterior[k] = region.holds(one_hot(candidates)).mean() > _NOTABLE_MASS
        return self.unsettled[fits_well | is_in_posterior]

    def follow_ups(self, candidates: Array) -> Array:
        """Return points next to the ``influential_suspects``, whose runs would settle them. There may be none."""
        inputs = self.unknowns.inputs
        suspects = self.influential_suspects(candidates)
        if not len(suspects):
            return np.empty((0, len(inputs)))
        sound = self._sound_rows()
        tried = inputs.columns.one_hot(self.X)
        runs = Runs(self.X[sound], self.Y[sound]).encoded(inputs.columns, inputs)
        return inputs.columns.from_one_hot(follow_ups(runs, tried[suspects], tried, self.rng))

    def trusting(self, rows: Array) -> "Inference":
        """Return a copy that takes these runs for true. It shares the random generator."""
        other = copy(self)
        other.trusted = self.trusted | {tuple(x) for x in self.X[rows]}
        other.emulator = None
        return other

    def _screen(self) -> Array:
        """Find the suspects anew, and return the rows that the emulator is to be fitted to."""
        rows = self._successful_rows()
        # Only exact repeats are dropped, since replicates that differ show the simulator's noise.
        rows = rows[first_occurrences(np.hstack([self.X, self.Y])[rows])]
        self.suspects = np.empty(0, int)
        self.unsettled = np.empty(0, int)
        is_surrogate = self.errors is not None  # which has screened its own runs
        if is_surrogate or self.local or not len(rows):
            return rows
        X = self.X[rows]
        trusted = np.array([tuple(x) in self.trusted for x in X])
        runs = as_numbers(Runs(self.unknowns.inputs.columns.one_hot(X), self.Y[rows], trusted=trusted))
        suspects = suspect_rows(runs)
        self.suspects = rows[suspects]
        self.unsettled = rows[unsettled_rows(runs, suspects)]
        return np.delete(rows, suspects)

    def _successful_rows(self) -> Array:
        return np.flatnonzero(np.isfinite(self.Y).all(axis=1))

    def _sound_rows(self) -> Array:
        return np.setdiff1d(self._successful_rows(), self.suspects)
