"""Recognising input laws that a results folder has already met, however they are spelt.

The store's note "laws" lists a description of each joint law that it has met. A law's place in that list goes into the
keys of its design and its analyses. So writing ``cv`` for ``std``, or a refit that moves the last digits, costs no run.
"""

from typing import Any

import numpy as np

from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...simulators.store.database import Store

_NORMAL_SCORES = np.linspace(-7, 7, 57)  # where quantiles are compared; they are part of the stored format
_ROUNDING = 1e-12  # of a value
_TOLERANCE = 1e-7  # of a law's central width, or of a copula's parameter: it allows for the last digits of a fit


def known_laws(store: Store, inputs: Inputs) -> int | None:
    """Return the number of this joint law among those that the store has met, or None if it is new."""
    ours = _described(inputs)
    for number, other in enumerate(store.note("laws") or []):
        if (
            ours["levels"] == other.get("levels", {})
            and _same_marginals(ours["margins"], other["margins"])
            and _same_copulas(ours["copulas"], other["copulas"])
        ):
            return number
    return None


def laws_number(store: Store, inputs: Inputs) -> int:
    """Return the number of this joint law in the store, after entering it there if it is new."""
    number = known_laws(store, inputs)
    if number is not None:
        return number
    met = store.note("laws") or []
    store.set_note("laws", [*met, _described(inputs)])
    return len(met)


def _described(inputs: Inputs) -> dict[str, Any]:
    """Return the stored description of a joint law. Its "margins" are the marginal laws."""
    return {
        "margins": {name: _profile(law) for name, law in inputs.laws.items()},
        "levels": {name: list(levels) for name, levels in inputs.columns.levels.items()},
        "copulas": [_with_members(spec, inputs.names) for spec in inputs.dependence.specs],
    }


def _profile(law: Law) -> list[float]:
    """Return numbers that tell one law from another: its quantiles, its centre, and the probability of each level."""
    quantiles = law.at_normal(_NORMAL_SCORES).tolist()
    if law.discrete:  # a small change to a discrete law may move no quantile, but moves the mean
        centre = law.moment(1)
    else:
        centre = law.median()
    probabilities = law.pdf(np.arange(len(law.levels))).tolist()
    return [*quantiles, centre, *probabilities]


def _with_members(spec: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """Return a copula's settings with the inputs that it joins, which are sorted unless their order matters."""
    members = spec.get("inputs", names)
    has_matrix = any(isinstance(value, list) for key, value in spec.items() if key != "inputs")
    if not has_matrix:
        members = sorted(members)
    return spec | {"inputs": members}


def _same_marginals(ours: dict[str, list[float]], theirs: dict[str, list[float]]) -> bool:
    """Return whether two descriptions have the same inputs, each with the same profile."""
    if ours.keys() != theirs.keys():
        return False
    for name, profile in ours.items():
        central_width = np.ptp(np.quantile(profile, [0.4, 0.6]))
        if not np.allclose(profile, theirs[name], rtol=_ROUNDING, atol=_TOLERANCE * central_width):
            return False
    return True


def _same_copulas(ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> bool:
    """Return whether two descriptions have the same copulas, in the same order."""
    return len(ours) == len(theirs) and all(map(_same_copula, ours, theirs))


def _same_copula(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Return whether two copulas have the same family and inputs, and nearly the same parameters."""
    if ours.keys() != theirs.keys():
        return False
    for key, value in ours.items():
        other = theirs[key]
        if key in ("family", "inputs"):
            same = value == other
        else:
            same = np.shape(value) == np.shape(other) and np.allclose(value, other, rtol=_TOLERANCE, atol=0)
        if not same:
            return False
    return True
