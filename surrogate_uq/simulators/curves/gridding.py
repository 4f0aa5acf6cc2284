"""What a campaign's runs show about its curves: where they end, and the grid that they are put on."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...core.codec import decode, encode
from ...core.errors import InputError
from ..meshes.reference import FieldGrid
from ..outcome import digest
from ..outputs.definitions import Outputs
from ..store.database import Run, Store
from .curve import Curve, Grid
from .ends import Ends, converge_in_turn, find_ends, stop_at_an_event

CALL = "call"  # the stage of the runs that a Simulator makes
_DESIGN = re.compile(rf"design|{CALL}|coarse \d+")


def is_designed(run: Run) -> bool:
    """Runs that an analysis aimed may gather where the solver goes wrong, so they do not say what is usual."""
    return bool(_DESIGN.fullmatch(run.stage))


class Gridding:
    """Fills in ``outputs.ends`` and ``outputs.grids``.

    The grids are kept in the store; the ends follow from the runs.
    """

    def __init__(self, store: Store, version: int, outputs: Outputs, *, may_change: bool) -> None:
        self.store, self.version, self.outputs = store, version, outputs
        # A table's grid is given. A coarse level takes the fine one's.
        self._changeable = set(outputs.names) - set(outputs.grids) if may_change else set()
        for name in outputs.names:
            if name not in outputs.grids and (grid := self._stored(name)):
                outputs.grids[name] = grid

    def _key(self, name: str) -> str:
        reader = self.outputs.readers.get(name)
        return digest(self.version, reader.signature if reader else name, self.outputs.specs[name].get("grid"))

    def _stored(self, name: str) -> Grid | None:
        if "field" not in self.outputs.specs[name]:
            return decode(self.store.note(f"grid {self._key(name)}"))
        keys = self.store.note(f"reference {self._key(name)}")
        return keys and FieldGrid.on(Curve.from_blobs(*map(self.store.blob, keys)))

    def _keep(self, name: str, grid: Grid) -> None:
        self.outputs.grids[name] = grid
        if isinstance(grid, FieldGrid):
            self.store.set_note(f"reference {self._key(name)}", list(grid.reference.key))
        else:
            self.store.set_note(f"grid {self._key(name)}", encode(grid))

    def _curves(self, runs: Sequence[Run]) -> dict[str, list[tuple[Run, Curve]]]:
        """For each output that most runs give as a curve, those runs with their curves."""
        read = [(run, self.outputs.raw(run.readings)) for run in runs if run.executed]
        found = {}
        for name in read[0][1] if read else ():
            given = [(run, values[name]) for run, values in read if not isinstance(values[name], str)]
            curves = [(run, value) for run, value in given if isinstance(value, Curve)]
            if 2 * len(curves) > len(given):
                found[name] = curves
        return found

    def settle_ends(self, runs: Sequence[Run]) -> None:
        self.outputs.settle_calendars(run.readings for run in runs)
        curves = {name: pairs for name, pairs in self._curves(runs).items() if not pairs[0][1].mesh}
        ends = {name: self._ends(name, pairs) for name, pairs in curves.items()}
        # The event that stops one curve stops the others of its run.
        last = {name: [(run.number, curve.positions[-1]) for run, curve in pairs] for name, pairs in curves.items()}
        stopping = [last[name] for name in ends if ends[name].own]
        for name in ends:
            if last[name] in stopping and "own_end" not in self.outputs.specs[name] and not ends[name].own:
                ends[name] = Ends(own=True)
        self.outputs.ends = ends

    def _ends(self, name: str, pairs: list[tuple[Run, Curve]]) -> Ends:
        spec, usual = self.outputs.specs[name], _designed(pairs)
        shuffled = all(run.stage != CALL for run, _ in pairs)
        ends = find_ends(usual, self.outputs.stated_own_end(name), shuffled)
        short = [curve for _, curve in pairs if ends.fault(curve)]
        complete = [curve for _, curve in pairs if not ends.fault(curve)]
        if "own_end" not in spec and (stop_at_an_event(short, complete) or converge_in_turn(short, complete)):
            return Ends(own=True)
        if isinstance(positions := spec.get("grid"), list):  # a curve that reaches them all is long enough
            latest_start, earliest_end = max(ends.latest_start, positions[0]), min(ends.earliest_end, positions[-1])
            return replace(ends, latest_start=latest_start, earliest_end=earliest_end)
        return ends

    def choose_grids(self, runs: Sequence[Run]) -> None:
        """A study's grid is chosen again if its design has gained a curve that it does not suit."""
        for name, pairs in self._curves(runs).items():
            grid, wanted = self.outputs.grids.get(name), self.outputs.specs[name].get("grid")
            ends = self.outputs.ends.get(name, Ends())
            pairs = [(run, curve) for run, curve in pairs if not ends.fault(curve)]
            if not pairs:
                continue
            curves = _designed(pairs)
            if grid is not None:
                if name not in self._changeable or grid.indexed:
                    continue
                if any(run.stage == CALL for run, _ in pairs):  # its columns are fixed
                    self._keep(name, replace(grid, own_end=ends.own))
                    continue
                longest = max(curve.positions[-1] for curve in curves)
                outgrown = ends.own and not isinstance(wanted, list) and longest > grid.positions[-1]
                misfits = not isinstance(wanted, list) and any(map(grid.misfit, curves))
                if grid.own_end == ends.own and not outgrown and not misfits:
                    continue
            grid = FieldGrid.among(curves) if curves[0].mesh else Grid.common(curves, wanted, ends.own)
            if isinstance(wanted, list) and all(map(grid.misfit, curves)):
                raise InputError(
                    f"outputs.{name}: no run suits its grid. Correct it; the runs are kept. In run "
                    f"{pairs[0][0].number}, {grid.misfit(pairs[0][1])}."
                )
            self._keep(name, grid)


def _designed(pairs: list[tuple[Run, Curve]]) -> list[Curve]:
    """The design's curves; or all of them, when a table is the design."""
    return [curve for run, curve in pairs if is_designed(run)] or [curve for _, curve in pairs]
