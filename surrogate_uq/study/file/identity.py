"""Recognising input laws that a results folder has already met, however they are spelt."""

from typing import Any

import numpy as np

from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...simulators.store.database import Store

_SCORES = np.linspace(-7, 7, 57)


def known_laws(store: Store, inputs: Inputs) -> int | None:
    """The same number for the same joint law: ``cv`` for ``std``, or a refit's last digits, must cost no run."""
    ours = _described(inputs)
    for number, other in enumerate(store.note("laws") or []):
        if (
            ours["levels"] == other.get("levels", {})
            and _same_margins(ours["margins"], other["margins"])
            and _same_copulas(ours["copulas"], other["copulas"])
        ):
            return number
    return None


def laws_number(store: Store, inputs: Inputs) -> int:
    """As ``known_laws``, after entering these laws if they are new."""
    number, met = known_laws(store, inputs), store.note("laws") or []
    if number is None:
        store.set_note("laws", [*met, _described(inputs)])
    return len(met) if number is None else number


def _described(inputs: Inputs) -> dict[str, Any]:
    return {
        "margins": {name: _profile(law) for name, law in inputs.laws.items()},
        "levels": {name: list(levels) for name, levels in inputs.columns.levels.items()},
        "copulas": [_with_members(spec, inputs.names) for spec in inputs.dependence.specs],
    }


def _profile(law: Law) -> list[float]:
    """Quantiles; and the mean, since a small change to a discrete law may move none of them."""
    return [
        *law.at_normal(_SCORES).tolist(),
        law.moment(1) if law.discrete else law.median(),
        *law.pdf(np.arange(len(law.levels))).tolist(),
    ]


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
