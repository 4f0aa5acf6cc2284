"""Telling a glitch from a change of regime by the runs next to it: they share a regime, and never a glitch."""

import numpy as np

from ...core.numeric import Array, spread
from .runs import Runs

# In standard deviations of the inputs. A regime that could fit between two runs so near holds next to no probability.
_NEAR = 0.075
_STEPS = (0.4 * _NEAR, 0.7 * _NEAR)  # the range of a follow-up's distance, which stays near as the design grows
_MOST_NEIGHBOURS = 4  # two pairs of follow-ups: if those did not settle a run, a third pair would not


def are_near(runs: Runs, x: Array, X: Array) -> Array:
    """Whether each of the points ``X`` is next to ``x``, on the scale of these runs."""
    return np.linalg.norm((X - x) / _unit(runs), axis=1) < _NEAR


def neighbours(runs: Runs, x: Array, X: Array) -> Array:
    """The rows of ``X`` that are next to ``x``, without being replicates of it."""
    return np.flatnonzero(are_near(runs, x, X) & np.any(x != X, axis=1))


def is_flanked(runs: Runs, row: int, sound: Array) -> bool:
    """Whether runs marked as ``sound`` lie near this one on opposite sides."""
    X = runs.X[sound]
    offsets = (X[neighbours(runs, runs.X[row], X)] - runs.X[row]) / _unit(runs)
    return bool(np.any(offsets @ offsets.T < 0))


def follow_ups(runs: Runs, suspects: Array, tried: Array, rng: np.random.Generator) -> Array:
    """For each of the points ``suspects``, one just short of it on the way from the centre, and one just beyond.

    ``runs`` are the sound ones, with their laws. ``tried`` holds every point so far, crashed or not.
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
        step = outward * rng.uniform(*_STEPS) / np.linalg.norm(outward / _unit(runs))
        for moved in (x - step, x + step):
            points.append(np.where(movable, np.clip(moved, (x + low) / 2, (x + high) / 2), x))
    return np.reshape(points, (-1, len(centre)))


def _unit(runs: Runs) -> Array:
    if "unit" not in runs.memo:
        runs.memo["unit"] = spread(runs.X[runs.scored])
    return runs.memo["unit"]
