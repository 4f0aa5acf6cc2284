"""Which version of the simulator the runs go under. Runs of different versions are never mixed.

A *fingerprint* changes whenever the simulator's results might. Each new one gets a new version number, unless the user
declares the change *harmless*: it then shares the number of an earlier version, and so its runs.
"""

import math

from ...core.errors import InputError, require
from .database import Run, Store

_RELATIVE_TOLERANCE = 1e-6  # within which two versions' results agree


def select_version(
    store: Store, fingerprint: str, names: list[str], *, harmless: bool, trial: bool, lineage: str
) -> int:
    """Return the version of the simulator with this fingerprint, and record it as the last one used.

    Parameters
    ----------
    names : list of str
        The inputs' names.
    harmless : bool
        Join the last other version that has good runs, unless this one is already shared.
    trial : bool
        The simulator is only being tested, which does not count as a use.
    lineage : str
        Keeps apart the histories of simulators that share a store. It is empty for the main one.
    """
    version, other_fingerprints = store.version_of(fingerprint)
    key = f"versions used {lineage}".strip()
    others = _without(store.note(key) or [], version)  # in the order of their last use
    if harmless and not other_fingerprints:
        version = _merge_into_earlier(store, version, others, names)
    if not trial:
        store.set_note(key, [*_without(others, version), version])
    return version


def current_version(store: Store) -> int:
    """Return the version of the last study that was run here; 1 if there has only been a trial."""
    history = store.note("versions used") or [1]
    return history[-1]


def _without(history: list[int], version: int) -> list[int]:
    return [other for other in history if other != version]


def _merge_into_earlier(store: Store, version: int, others: list[int], names: list[str]) -> int:
    """Merge ``version`` into the last of the ``others`` that has good runs, if any. Return its number afterwards."""
    good = [run for run in store.runs() if run.status == "ok"]
    for earlier in reversed(others):
        old = [run for run in good if run.version == earlier]
        if old:
            new = [run for run in good if run.version == version]
            _require_agreement(old, new, names)
            store.merge_versions(version, into=earlier)
            return earlier
    return version


def _require_agreement(old: list[Run], new: list[Run], names: list[str]) -> None:
    """Refuse to call a change harmless if the two versions have other inputs, or gave other numbers at one point."""
    require(set(old[0].point) == set(names), "the earlier runs have other inputs, so the change cannot be harmless.")

    def values(run: Run) -> tuple[object, ...]:
        return tuple(run.point.get(name) for name in names)

    old_at = {values(run): run for run in old}
    for run in new:
        twin = old_at.get(values(run))
        if twin is None:
            continue
        for key in run.readings.keys() & twin.readings.keys():
            before = twin.readings[key]
            after = run.readings[key]
            both_numbers = isinstance(before, float) and isinstance(after, float)
            if both_numbers and not math.isclose(before, after, rel_tol=_RELATIVE_TOLERANCE):
                raise InputError(
                    f"the simulator's last change is not harmless: run {run.number} gave {after:.8g} where the earlier "
                    f"version gave {before:.8g}. Run without --harmless-change."
                )
