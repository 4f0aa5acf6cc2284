"""Bringing stored runs in line with the outputs' present definitions, without running anything.

A run's *readings* are stored under the signatures of their readers. If the user adds an output or changes one, only
what is new is read from the runs' folders, and each run is judged again.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.errors import InputError
from .curves.gridding import Gridding
from .judging import explanation, judge
from .outcome import Place, Readings
from .outputs.definitions import Outputs
from .outputs.readers import Reader
from .store.database import Run, Store

_READERS_VERSION = 3  # raised when a release reads some files better, so that the kept folders are read again
_LEAST_TO_BLAME_OUTPUTS = 3  # if this many good runs would all fail under a new definition, that is at fault


@dataclass(frozen=True)
class Rereader:
    """Reads again the stored runs of one ``version`` of the simulator. ``place`` gives a run's paths."""

    store: Store
    version: int
    outputs: Outputs
    gridding: Gridding
    place: Callable[[Run], Place]

    def update(self, runs: list[Run], manual: bool) -> None:
        """Update the runs, in memory and in the store. They are ``manual`` if the user makes and reports them.

        If the outputs as they are now defined cannot be right, an ``InputError`` leaves the stored runs as they were.
        """
        changed: list[Run] = []
        if manual:
            changed += self._ask_for_new_outputs(runs)
        executed = [run for run in runs if run.executed]
        were_good = [run for run in executed if run.status == "ok"]
        self._require_folders(executed)
        outdated = self.store.note(f"readers {self.version}") != _READERS_VERSION
        if outdated:
            self._note_what_cannot_be_read_again(were_good)

        earlier_readings = [run.readings for run in executed]
        for run in executed:
            run.readings = self.outputs.read(self.place(run).folder, self._still_valid(run, outdated))
        self.gridding.settle_ends(executed)
        for run, earlier in zip(executed, earlier_readings):
            verdict_changed = judge(run, self.outputs)
            if verdict_changed or run.readings != earlier:
                changed.append(run)

        self._require_some_still_good(were_good)
        self.store.save(changed)
        self.store.set_note(f"readers {self.version}", _READERS_VERSION)

    def not_read_again(self) -> list[int]:
        """Return the numbers of the runs that an earlier release may have misread, and whose folders are gone."""
        return self.store.note(f"not read again {self.version}") or []

    def _ask_for_new_outputs(self, runs: list[Run]) -> list[Run]:
        """Mark each reported run as executed if, and only if, it has every output. Return those that changed.

        So a run is asked for again when an output is added, and is done again when that output is withdrawn.
        """
        changed = []
        for run in runs:
            if not run.readings:
                continue
            is_complete = set(self.outputs.direct) <= set(run.readings)
            if run.executed != is_complete:
                run.executed = is_complete
                run.status = "pending"  # until it is judged
                changed.append(run)
        return changed

    def _require_folders(self, executed: list[Run]) -> None:
        """Raise an ``InputError`` if an output has yet to be read from folders that were discarded."""

        def unread(run: Run) -> list[str]:
            return [name for name, reader in self.outputs.readers.items() if reader.signature not in run.readings]

        gone = [run for run in executed if unread(run) and not self.place(run).folder.is_dir()]
        if gone:
            raise InputError(
                f"outputs.{unread(gone[0])[0]} is new or changed, but the folders of {len(gone)} runs were discarded, "
                "so it cannot be read. Put it back as it was, or use another results folder to make the runs again."
            )

    def _require_some_still_good(self, were_good: list[Run]) -> None:
        """Raise an ``InputError`` if all the runs that were good now fail."""
        if len(were_good) < _LEAST_TO_BLAME_OUTPUTS or any(run.status == "ok" for run in were_good):
            return
        first = were_good[0]
        raise InputError(
            f"with the outputs as they are now defined, all {len(were_good)} good runs would fail. Correct the "
            f"outputs; the runs were left as they are. {explanation(first, self.place(first).folder)}"
        )

    def _note_what_cannot_be_read_again(self, runs: list[Run]) -> None:
        """Remember the runs whose fields an earlier release may have misread, and whose folders are gone."""
        gone = [run.number for run in runs if not self.place(run).folder.is_dir()]
        if gone and any(reader.was_misread for reader in self.outputs.readers.values()):
            self.store.set_note(f"not read again {self.version}", gone)

    def _still_valid(self, run: Run, outdated: bool) -> Readings:
        """Return the readings of a run that need not be made again. They are ``outdated`` if an older release's."""
        folder = self.place(run).folder
        known = dict(run.readings)
        if not folder.is_dir():
            return known
        for reader in self.outputs.all_readers:
            # A reader may have failed for a passing reason.
            failed = run.status == "failed" and isinstance(known.get(reader.signature), str)
            if failed or (outdated and _has_improved(reader) and reader.can_read(folder)):
                known.pop(reader.signature, None)
        return known


def _has_improved(reader: Reader) -> bool:
    """Return whether a reader is of a sort that has changed since an earlier ``_READERS_VERSION``."""
    return reader.kind in ("column", "field") or "reduce" in reader.spec
