"""Telling a glitch from a change of regime by the runs next to it: they share a regime, and never a glitch.

A *suspect* is a run that the others contradict, and the others are *sound*. A *follow-up* is a further run that is made
next to a suspect, to test it.
"""

import numpy as np

from ...core.numeric import Array, spread
from .runs import Runs

# In standard deviations of the inputs. A regime that could fit between two runs so near holds next to no probability.
_NEAR = 0.075
_STEPS = (0.4 * _NEAR, 0.7 * _NEAR)  # the range of a follow-up's distance, which stays near as the design grows
_MOST_NEIGHBOURS = 4  # two pairs of follow-ups: if those did not settle a run, a third pair would not


def are_near(runs: Runs, x: Array, X: Array) -> Array:
    """Return whether each of the points ``X``, shape (n, d), is next to the point ``x``, on the scale of these runs."""
    return np.linalg.norm((X - x) / _input_stds(runs), axis=1) < _NEAR


def neighbours(runs: Runs, x: Array, X: Array) -> Array:
    """Return the rows of ``X`` that are next to ``x``, without being replicates of it."""
    return np.flatnonzero(are_near(runs, x, X) & np.any(x != X, axis=1))


def is_flanked(runs: Runs, row: int, sound: Array) -> bool:
    """Return whether the run in ``row`` has neighbours on opposite sides, among the runs that ``sound`` marks."""
    x = runs.X[row]
    X = runs.X[sound]
    offsets = (X[neighbours(runs, x, X)] - x) / _input_stds(runs)
    return bool(np.any(offsets @ offsets.T < 0))  # two offsets at an obtuse angle


def follow_ups(runs: Runs, suspects: Array, tried: Array, rng: np.random.Generator) -> Array:
    """Return the points, shape (m, d), at which to run the simulator in order to test the points ``suspects``.

    Each suspect gets one just short of it on the way from the centre, and one just beyond. ``runs`` are the sound
    ones, with their laws. ``tried`` holds every point so far, crashed or not.
    """
    laws = runs.laws
    assert laws is not None
    movable = np.array([not (law.discrete or law.constant) for law in laws])
    low, high = np.transpose([law.support() for law in laws])
    centre = runs.X[runs.scored].mean(axis=0)
    points = []
    for x in suspects:
        outward = (x - centre) * movable
        if not outward.any() or len(neighbours(runs, x, tried)) >= _MOST_NEIGHBOURS:
            continue
        step = outward * rng.uniform(*_STEPS) / np.linalg.norm(outward / _input_stds(runs))
        for moved in (x - step, x + step):
            inside = np.clip(moved, (x + low) / 2, (x + high) / 2)  # at most halfway to the end of the support
            points.append(np.where(movable, inside, x))
    return np.reshape(points, (-1, len(centre)))


def _input_stds(runs: Runs) -> Array:
    """Return each column's standard deviation over the runs that sample the input laws: its unit of distance."""
    if "unit" not in runs.memo:
        runs.memo["unit"] = spread(runs.X[runs.scored])
    return runs.memo["unit"]
