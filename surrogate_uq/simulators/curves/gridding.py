"""What a campaign's runs show about its curves: where they end, and the grid that they are put on."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...core.codec import decode, encode
from ...core.errors import InputError
from ..meshes.reference import FieldGrid
from ..outcome import digest
from ..outputs.definitions import Outputs
from ..store.database import Run, Store
from .curve import Curve
from .ends import Ends, converge_in_turn, find_ends, stop_at_an_event
from .grid import Grid

CALL = "call"  # the stage of the runs that a Simulator makes
_DESIGN_STAGE = re.compile(rf"design|{CALL}|coarse \d+")


class _RunCurve(NamedTuple):
    """One output's curve, with the run that gave it."""

    run: Run
    curve: Curve


def is_designed(run: Run) -> bool:
    """Return whether a run belongs to a design, and was not aimed, that is, placed by an adaptive step.

    Aimed runs may gather where the solver goes wrong, so they do not say what is usual.
    """
    return bool(_DESIGN_STAGE.fullmatch(run.stage))


class Gridding:
    """Fills in ``outputs.ends`` and ``outputs.grids`` from the runs of one ``version`` of the simulator.

    The grids are kept in the store, and the ends are worked out afresh. Unless ``may_change``, a grid that exists is
    never chosen again: a coarse simulator takes the fine one's.
    """

    def __init__(self, store: Store, version: int, outputs: Outputs, *, may_change: bool) -> None:
        self.store = store
        self.version = version
        self.outputs = outputs
        without_grid = [name for name in outputs.names if name not in outputs.grids]
        self._changeable = set()  # a grid that came with the user's table of runs is never among them
        if may_change:
            self._changeable = set(without_grid)
        for name in without_grid:
            grid = self._stored_grid(name)
            if grid is not None:
                outputs.grids[name] = grid

    def settle_ends(self, runs: Sequence[Run]) -> None:
        """Set ``outputs.ends``, which says of each curve where it should end, or that each run has its own end."""
        self.outputs.settle_calendars(run.readings for run in runs)
        ends = {}
        last_positions = {}
        for name, found in self._curves(runs).items():
            if found[0].curve.mesh:  # a field has no ends
                continue
            ends[name] = self._ends_of(name, found)
            last_positions[name] = [(run.number, curve.positions[-1]) for run, curve in found]

        # The event that stops one curve stops the others of its run.
        at_events = [last_positions[name] for name in ends if ends[name].own]
        for name in ends:
            is_decided = ends[name].own or "own_end" in self.outputs.specs[name]
            if not is_decided and last_positions[name] in at_events:
                ends[name] = Ends(own=True)
        self.outputs.ends = ends

    def choose_grids(self, runs: Sequence[Run]) -> None:
        """Choose a grid for each curve that has none, or whose design has gained a run that its grid does not suit."""
        for name, found in self._curves(runs).items():
            ends = self.outputs.ends.get(name, Ends())
            complete = [one for one in found if not ends.fault(one.curve)]
            if not complete:
                continue
            grid = self.outputs.grids.get(name)
            if grid is None:
                self._choose_grid(name, complete, ends)
            elif name not in self._changeable or grid.indexed:
                continue
            elif any(one.run.stage == CALL for one in complete):  # a Simulator's columns must stay as they are
                self._keep(name, replace(grid, own_end=ends.own))
            elif not self._still_suits(name, grid, _designed_curves(complete), ends):
                self._choose_grid(name, complete, ends)

    def _curves(self, runs: Sequence[Run]) -> dict[str, list[_RunCurve]]:
        """Return the curves of each output that is a curve in most of the runs that have it."""
        executed = [run for run in runs if run.executed]
        if not executed:
            return {}
        rows = [self.outputs.raw(run.readings) for run in executed]
        found = {}
        for name in rows[0]:
            values = [row[name] for row in rows]
            n_read = sum(not isinstance(value, str) for value in values)  # text says why there is no value
            curves = [_RunCurve(run, value) for run, value in zip(executed, values) if isinstance(value, Curve)]
            if 2 * len(curves) > n_read:
                found[name] = curves
        return found

    def _ends_of(self, name: str, found: list[_RunCurve]) -> Ends:
        """Return where one output's curves should end, from its runs and its entry in the study file."""
        spec = self.outputs.specs[name]
        shuffled = all(one.run.stage != CALL for one in found)  # a user's own points may be sorted
        ends = find_ends(_designed_curves(found), self.outputs.stated_own_end(name), shuffled)
        if "own_end" not in spec:
            short = [one.curve for one in found if ends.fault(one.curve)]
            complete = [one.curve for one in found if not ends.fault(one.curve)]
            if stop_at_an_event(short, complete) or converge_in_turn(short, complete):
                return Ends(own=True)
        wanted = spec.get("grid")
        if isinstance(wanted, list):  # a curve that reaches all the wanted positions is long enough
            latest_start = max(ends.latest_start, wanted[0])
            earliest_end = min(ends.earliest_end, wanted[-1])
            return replace(ends, latest_start=latest_start, earliest_end=earliest_end)
        return ends

    def _still_suits(self, name: str, grid: Grid, curves: list[Curve], ends: Ends) -> bool:
        """Return whether a grid that was chosen earlier serves for these curves too."""
        if grid.own_end != ends.own:
            return False
        if isinstance(self.outputs.specs[name].get("grid"), list):  # the user gave its positions
            return True
        longest = max(curve.positions[-1] for curve in curves)
        if ends.own and longest > grid.positions[-1]:
            return False
        return not any(map(grid.misfit, curves))

    def _choose_grid(self, name: str, complete: list[_RunCurve], ends: Ends) -> None:
        """Choose an output's grid from its complete curves, and keep it."""
        curves = _designed_curves(complete)
        wanted = self.outputs.specs[name].get("grid")
        grid: Grid
        if curves[0].mesh:
            grid = FieldGrid.among(curves)
        else:
            grid = Grid.common(curves, wanted, ends.own)
        if isinstance(wanted, list) and all(map(grid.misfit, curves)):
            run, curve = complete[0]
            raise InputError(
                f"outputs.{name}: no run suits its grid. Correct it; the runs are kept. In run {run.number}, "
                f"{grid.misfit(curve)}."
            )
        self._keep(name, grid)

    def _key(self, name: str) -> str:
        """Return the key of an output's grid in the store. It changes with the output's reader and its ``grid``."""
        source = name
        if name in self.outputs.readers:
            source = self.outputs.readers[name].signature
        return digest(self.version, source, self.outputs.specs[name].get("grid"))

    def _stored_grid(self, name: str) -> Grid | None:
        """Return the grid that the store holds for an output, if any."""
        if "field" not in self.outputs.specs[name]:
            return decode(self.store.note(f"grid {self._key(name)}"))
        blob_keys = self.store.note(f"reference {self._key(name)}")
        if not blob_keys:
            return None
        return FieldGrid.on(Curve.from_blobs(*map(self.store.blob, blob_keys)))

    def _keep(self, name: str, grid: Grid) -> None:
        """Put a grid in use, and in the store. A field's is stored as the keys of the run's field that it came from."""
        self.outputs.grids[name] = grid
        if isinstance(grid, FieldGrid):
            self.store.set_note(f"reference {self._key(name)}", list(grid.reference.key))
        else:
            self.store.set_note(f"grid {self._key(name)}", encode(grid))


def _designed_curves(found: list[_RunCurve]) -> list[Curve]:
    """Return the curves of the design's runs; or all of them, when the user's table is the design."""
    designed = [one.curve for one in found if is_designed(one.run)]
    return designed or [one.curve for one in found]
