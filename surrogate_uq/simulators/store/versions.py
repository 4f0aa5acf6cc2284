"""Which version of the simulator the runs go under. Runs of different versions are never mixed."""

import math

from ...core.errors import InputError, require
from .database import Run, Store


def select_version(
    store: Store, fingerprint: str, names: list[str], *, harmless: bool, trial: bool, lineage: str
) -> int:
    """A harmless change joins the last other version that has good runs. A trial does not count as a use."""
    version, siblings = store.version_of(fingerprint)
    key = f"versions used {lineage}".strip()
    used = [other for other in store.note(key) or [] if other != version]
    if harmless and not siblings:
        good = [run for run in store.runs() if run.status == "ok"]
        having = {run.version for run in good}
        earlier = next((other for other in reversed(used) if other in having), None)
        if earlier is not None:
            old, new = ([run for run in good if run.version == v] for v in (earlier, version))
            _require_agreement(old, new, names)
            store.merge_versions(version, into=earlier)
            version, used = earlier, [other for other in used if other != earlier]
    if not trial:
        store.set_note(key, [*used, version])
    return version


def current_version(store: Store) -> int:
    """That of the last study run here; the first, if there has only been a trial."""
    return (store.note("versions used") or [1])[-1]


def _require_agreement(old: list[Run], new: list[Run], names: list[str]) -> None:
    require(set(old[0].point) == set(names), "the earlier runs have other inputs, so the change cannot be harmless.")
    earlier = {tuple(map(run.point.get, names)): run for run in old}
    for run in new:
        twin = earlier.get(tuple(map(run.point.get, names)))
        for key in run.readings.keys() & twin.readings.keys() if twin else ():
            before, after = twin.readings[key], run.readings[key]  # type: ignore[union-attr]
            if isinstance(before, float) and isinstance(after, float) and not math.isclose(before, after, rel_tol=1e-6):
                raise InputError(
                    f"the simulator's last change is not harmless: run {run.number} gave {after:.8g} where the earlier "
                    f"version gave {before:.8g}. Run without --harmless-change."
                )
