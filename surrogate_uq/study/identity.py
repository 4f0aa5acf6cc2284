"""Recognising input laws that a results folder has already met, however they are spelt."""

from typing import Any

import numpy as np

from ..inputs.joint import Inputs
from ..inputs.law import Law
from ..simulators.store import Store

_SCORES = np.linspace(-7, 7, 57)


def laws_number(store: Store, inputs: Inputs) -> int:
    """The same number for the same joint law: ``cv`` for ``std``, or a refit's last digits, must cost no run."""
    margins = {name: _profile(law) for name, law in inputs.laws.items()}
    copulas = [_with_members(spec, inputs.names) for spec in inputs._dependence.specs]
    met = store.note("laws") or []
    for number, other in enumerate(met):
        if _same_margins(margins, other["margins"]) and _same_copulas(copulas, other["copulas"]):
            return number
    store.set_note("laws", [*met, {"margins": margins, "copulas": copulas}])
    return len(met)


def _profile(law: Law) -> list[float]:
    """Quantiles; and the mean, since a small change to a discrete law may move none of them."""
    return [*law._from_normal(_SCORES).tolist(), law._moment(1) if law.discrete else law.median()]


def _with_members(spec: dict[str, Any], names: list[str]) -> dict[str, Any]:
    members = spec.get("inputs", names)
    ordered = any(isinstance(value, list) for key, value in spec.items() if key != "inputs")
    return spec | {"inputs": members if ordered else sorted(members)}


def _same_margins(ours: dict[str, list[float]], theirs: dict[str, list[float]]) -> bool:
    return ours.keys() == theirs.keys() and all(
        np.allclose(values, theirs[name], rtol=1e-12, atol=1e-7 * np.ptp(np.quantile(values, [0.4, 0.6])))
        for name, values in ours.items()
    )


def _same_copulas(ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> bool:
    def same(key: str, a: Any, b: Any) -> bool:
        if key in ("family", "inputs"):
            return a == b
        return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-7, atol=0)

    return len(ours) == len(theirs) and all(
        a.keys() == b.keys() and all(same(key, a[key], b[key]) for key in a) for a, b in zip(ours, theirs)
    )
