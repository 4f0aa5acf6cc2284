"""The runs of one simulator: look each point up, have the rest made, and commit each result."""

import shutil
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product, takewhile
from typing import Any, Final, Literal

import numpy as np

from ..core.errors import InputError, StudyError, WaitingForRuns
from ..core.numeric import Array
from ..inputs.joint import Inputs
from .coupling.command import ExternalCode
from .curves.curve import Curve
from .curves.gridding import Gridding, is_designed
from .execution.dispatch import Dispatcher, Policy, perform
from .execution.outage import FailureStreak
from .execution.shipping import Shipped
from .outcome import SEED, Code, Outcome, Place, Point, digest
from .outputs.definitions import Outputs
from .run_table import RunTable
from .store.database import Run, Store
from .store.receipts import is_paid_for
from .store.versions import select_version

MANUAL: Final = "manual"  # stands for a code whose runs are made elsewhere
_TELLING = 3  # if this many good runs all fail under a new definition, the definition is at fault
_READERS = 3  # raised when a release reads some files better, so that the kept folders are read again
_BRIEF_SECONDS = 60  # after a longer wait, an outage may have ended before it was looked for


class Campaign:
    """``code`` is None when every output is a formula.

    A coarser code has a ``level``, which keeps its runs apart, and a ``lineage``, which a harmless change keeps to.
    """

    def __init__(
        self,
        store: Store,
        code: Code | Literal["manual"] | None,
        outputs: Outputs,
        inputs: Inputs,
        policy: Policy,
        level: str = "",
        lineage: str = "",
    ) -> None:
        self.store, self.code, self.outputs, self.inputs, self.policy = store, code, outputs, inputs, policy
        if code is None:
            fingerprint = digest([formula.text for formula in outputs.formulas.values()], sorted(outputs.names))
        else:
            fingerprint = code if isinstance(code, str) else code.fingerprint
        store.set_note("identity", store.note("identity") or uuid.uuid4().hex)
        self._identity, fingerprint = store.note("identity"), digest(fingerprint, sorted(inputs.names))
        self.version = select_version(
            store,
            digest(fingerprint, level) if level else fingerprint,
            inputs.names,
            harmless=policy.harmless,
            trial=policy.trial,
            lineage=lineage,
        )
        if level:
            store.set_note("levels", sorted({*(store.note("levels") or []), self.version}))
        everything, apart = store.runs(), {self.version, *(store.note("levels") or [])}
        self.seeded = not isinstance(code, str | None) and code.seeded and SEED not in inputs.names
        self.runs = [run for run in everything if run.version == self.version and self._has_known_levels(run)]
        self.set_aside = sum(run.version not in apart and run.status != "pending" for run in everything)
        self._gridding = Gridding(store, self.version, outputs, may_change=not level)
        self._unseen_curves = True  # runs may hold curves that have no grid yet
        self._meshes: dict[bytes, bytes] = {}
        self._reread()
        ranked = sorted(self.runs, key=lambda run: (run.status == "ok", run.status == "failed", -run.number))
        self._by_point = {self._key(run.actual): run for run in ranked if run.actual and code != MANUAL}
        self._by_point |= {self._key(run.point): run for run in ranked}
        self.streak = FailureStreak(store, self.version, {run.number for run in self.runs if self._broke(run)})
        self._failed_at = time.monotonic()
        self._counts = Counter(run.status for run in self.runs)
        Place(store.folder, 0).stop.parent.mkdir(exist_ok=True)
        Place(store.folder, 0).stop.unlink(missing_ok=True)
        if store.note(f"halted {self.version}") and not self._counts["ok"]:
            self.retry([run for run in self.runs if not run.executed])  # the cause may have been mended since
        store.set_note(f"halted {self.version}", None)

    def fix_grids(self) -> None:
        """Once new curves have come in: see which were cut short, and choose the grids that are still wanted."""
        if not self._unseen_curves:
            return
        self._unseen_curves = False
        self._gridding.settle_ends(self.runs)
        if self.outputs.ends:
            changed = [run for run in self.runs if run.executed and self._judge(run)]
            self.store.save(changed)
            if changed:
                self._counts = Counter(run.status for run in self.runs)
                finished = [run for run in reversed(self.runs) if run.status != "pending"]
                self.streak.forget({run.number for run in changed})
                self.streak.extend([run.number for run in takewhile(self._broke, finished)])
        self._gridding.choose_grids([run for run in self.runs if run.status != "pending" and not self._broke(run)])

    def _has_known_levels(self, run: Run) -> bool:
        row = self.inputs.columns.row(run.point)
        return not any(isinstance(x, str) or np.isnan(x) for x in row)

    def _key(self, point: Point) -> tuple[Any, ...]:
        return (*self.inputs.columns.row(point), point.get(SEED) if self.seeded else None)

    def _point(self, row: list[float], repeat: int = 0) -> Point:
        """The seed follows from the point alone, so it is the same on any machine and in any order."""
        point = self.inputs.point(row)
        if not self.seeded or (not repeat and self._key(point) in self._by_point):  # as release 1.0.0 ran it
            return point
        return point | {SEED: int(digest(point, repeat), 16) % (2**31 - 1) + 1}

    def place(self, run: Run) -> Place:
        return Place(self.store.folder, run.number, digest(self._identity, run.point))

    def _reread(self) -> None:
        """Bring the stored outputs in line with their present definitions, without running anything."""
        changed: list[Run] = []
        wanted = {reader.signature for reader in self.outputs.readers.values()}
        if self.code == MANUAL:
            changed += self._ask_for_new_outputs()
        executed = [run for run in self.runs if run.executed]
        good = [run for run in executed if run.status == "ok"]
        gone = [r for r in executed if wanted - set(r.readings) and not self.place(r).folder.is_dir()]
        if gone:
            names = [name for name, reader in self.outputs.readers.items() if reader.signature not in gone[0].readings]
            raise InputError(
                f"outputs.{names[0]} is new or changed, but the folders of {len(gone)} runs were discarded, "
                "so it cannot be read. Put it back as it was, or use another results folder to make the runs again."
            )
        outdated = self.store.note(f"readers {self.version}") != _READERS
        if outdated:
            self._note_what_cannot_be_read_again(good)
        self.not_read_again: list[int] = self.store.note(f"not read again {self.version}") or []
        before = [run.readings for run in executed]
        for run in executed:
            run.readings = self.outputs.read(self.place(run).folder, self._still_valid(run, outdated))
        self._gridding.settle_ends(executed)
        changed += [run for run, earlier in zip(executed, before) if self._judge(run) or run.readings != earlier]
        if len(good) >= _TELLING and not any(run.status == "ok" for run in good):
            raise InputError(
                f"with the outputs as they are now defined, all {len(good)} good runs would fail. Correct the outputs; "
                f"the runs were left as they are. {self.explain(good[0])}"
            )
        self.store.save(changed)
        self.store.set_note(f"readers {self.version}", _READERS)

    def _note_what_cannot_be_read_again(self, runs: list[Run]) -> None:
        """Remember the runs whose fields an earlier release may have misread, and whose folders are gone."""
        gone = [run.number for run in runs if not self.place(run).folder.is_dir()]
        if gone and any(reader.was_misread for reader in self.outputs.readers.values()):
            self.store.set_note(f"not read again {self.version}", gone)

    def _still_valid(self, run: Run, outdated: bool) -> dict[str, Any]:
        """The readings that need not be made again."""
        folder, known = self.place(run).folder, dict(run.readings)
        if not folder.is_dir():
            return known
        for reader in self.outputs.all_readers:
            # A reader may have failed for a passing reason.
            failed = isinstance(known.get(reader.signature), str) and run.status == "failed"
            if failed or (
                outdated and (reader.kind in ("column", "field") or "reduce" in reader.spec) and reader.can_read(folder)
            ):
                known.pop(reader.signature, None)
        return known

    def _ask_for_new_outputs(self) -> list[Run]:
        """A told run is pending while it lacks an output, and done again if that output is withdrawn."""
        told = [run for run in self.runs if run.readings]
        changed = [run for run in told if run.executed != (set(self.outputs.direct) <= set(run.readings))]
        for run in changed:
            run.status, run.executed = "pending", not run.executed
        return changed

    def _judge(self, run: Run, check_ends: bool = True) -> bool:
        """Set an executed run's status and outputs from its readings. Returns whether they changed."""
        before = run.status, run.outputs, run.reason
        verdict = self.outputs.verdict(run.actual or run.point, run.readings, check_ends)
        run.reason = verdict.reason.encode(errors="replace").decode()
        if verdict.failure:
            run.status, run.outputs = "failed", {}
        else:
            run.status, run.outputs, run.log = "ok", verdict.values, ""
        return before != (run.status, run.outputs, run.reason)

    def _broke(self, run: Run) -> bool:
        """Whether the solver itself failed, and not just a formula of its results."""
        return run.status == "failed" and not (run.executed and self.outputs.all_read(run.readings))

    def retry(self, runs: Iterable[Run]) -> None:
        """Make failed runs pending again, except those that only a formula fails, which it would do again."""
        failed = [run for run in runs if self._broke(run)]
        self.streak.forget({run.number for run in failed})
        for run in failed:
            self.place(run).receipt.unlink(missing_ok=True)
            run.status, run.executed, run.reason = "pending", False, ""
            run.readings = run.readings if self.code == MANUAL else {}
        self._counts["failed"] -= len(failed)
        self.store.save(failed)

    def plan(self, X: Array, stage: str) -> list[Run]:
        """The run of each point, entered as pending if it is new."""
        new: list[Run] = []
        runs, number, seen = [], self.store.next_number(), Counter[tuple[float, ...]]()
        for row in X.tolist():
            point = self._point(row, seen[tuple(row)])
            seen[tuple(row)] += 1
            if (key := self._key(point)) not in self._by_point:
                new.append(Run(number + len(new), self.version, point, stage))
                self._by_point[key] = new[-1]
            runs.append(self._by_point[key])
        self.store.save(new)
        self.runs += new
        return runs

    def run(self, X: Array, stage: str) -> list[Run]:
        """The finished run of each point."""
        return self._made(self.plan(X, stage), stage)

    def _made(self, runs: list[Run], stage: str) -> list[Run]:
        pending = list({run.number: run for run in runs if run.status == "pending"}.values())
        if self.code == MANUAL:
            self.store.set_note("wanted", [run.number for run in pending])
        if pending and self.code == MANUAL:
            raise WaitingForRuns(f"{len(pending)} runs are wanted for the stage '{stage}'")
        if self.code is None:
            self._commit([(run, Outcome()) for run in pending])
        batch = pending
        while (pending := [run for run in pending if run.status == "pending"]) and not self._hopeless:
            self._dispatch(pending, stage)
            if self._outage_suspected:
                self._look_for_outage(batch)
                pending = batch
        if self._counts["failed"] and not self._counts["ok"] and (len(runs) > 1 or self._hopeless):
            self._halt()
        return runs

    def finish(self, numbers: Iterable[int]) -> None:
        wanted = set(numbers)
        if pending := [run for run in self.runs if run.number in wanted and run.status == "pending"]:
            self._made(pending, pending[0].stage)

    def collect(self) -> None:
        """Take in the runs that an earlier driver left under way, even if no stage asks for them any more."""
        if self.code != MANUAL:
            self.finish(run.number for run in self.runs if run.status == "pending" and is_paid_for(self.place(run)))

    def table(self, runs: Sequence[Run]) -> RunTable:
        self.fix_grids()

        def known(run: Run) -> dict[str, Any]:
            if run.status == "failed" and run.executed:  # if only a formula failed, the other outputs stand
                return self.outputs.verdict(run.actual or run.point, run.readings).values
            return run.outputs

        X = np.array([self._key(run.actual or run.point)[:-1] for run in runs], dtype=float).reshape(
            -1, len(self.inputs)
        )
        values = list(map(known, runs))
        outputs, raw = {}, dict[str, Array]()
        for name in self.outputs.names:
            grid = self.outputs.grids.get(name)
            outputs[name] = np.full((len(runs), len(grid.positions)) if grid else len(runs), np.nan)
            for k, value in enumerate(row.get(name) for row in values):
                if value is not None and (grid or not isinstance(value, Curve)):
                    outputs[name][k] = grid.sampled(value) if grid else value
                if isinstance(value, Curve) and grid:
                    raw.setdefault(name, np.full(len(runs), None))[k] = value
        gradients = {name: np.full(X.shape, np.nan) for name in self.outputs.gradients}
        for name, (k, run) in product(gradients, enumerate(runs)):
            for x, value in self.outputs.derivatives(name, run.readings).items():
                gradients[name][k, self.inputs.names.index(x)] = value if isinstance(value, float) else np.nan
        numbers = np.array([run.number for run in runs], dtype=int)
        ok = np.array([run.status == "ok" for run in runs], bool)
        return RunTable(X, outputs, numbers, ok, gradients, raw).with_censoring(self.outputs, self.inputs.columns)

    @property
    def _hopeless(self) -> bool:
        return not self._counts["ok"] and self._counts["failed"] >= self.policy.give_up_after

    def _halt(self) -> None:
        self.store.set_note(f"halted {self.version}", True)
        failed = [run for run in self.runs if run.status == "failed"]
        raise StudyError(
            f"the first {len(failed)} runs all failed, so no more were started. {self.explain(failed[0])}\n"
            "Mend the cause and run again. If so many failures are normal, raise give_up_after under [simulator]."
        )

    def explain(self, run: Run) -> str:
        folder = self.place(run).folder
        details = [f"Its folder is {folder}."] * folder.is_dir() + [f"Its log ends:\n{run.log}"] * bool(run.log)
        return "\n".join([f"Run {run.number}: {run.reason}.", *details])

    def is_finished(self, x: Array) -> bool:
        run = self._by_point.get(self._key(self._point(x.tolist())))
        return run is not None and run.status != "pending"

    @cached_property
    def _sent(self) -> Code:
        """The code as the workers get it."""
        assert self.code is not None and not isinstance(self.code, str)
        large = self.policy.executor is not None and isinstance(self.code, ExternalCode)
        return Shipped.of(self.code, self.store.folder) if large else self.code

    def _job(self, run: Run) -> partial[Outcome]:
        self.streak.queued(run.number)
        outputs = self.outputs.for_workers(check_ends=not is_designed(run))
        return partial(perform, self._sent, outputs, run.point, self.place(run), self.policy.retries)

    def _dispatch(self, pending: list[Run], stage: str) -> None:
        policy = self.policy
        earlier = sum(run.stage == stage and run.status != "pending" for run in self.runs) if policy.progress else 0

        def report(finished: int) -> None:
            if policy.progress:
                policy.progress(stage, earlier + finished, earlier + len(pending))

        Dispatcher(policy, self.store.folder, self._job, self._room, self._commit).make(pending, report)

    def _room(self) -> int:
        """Until one run has succeeded, few are risked."""
        policy = self.policy
        if self._counts["ok"]:
            return 0 if self._outage_suspected else 4 * policy.workers + (500 if policy.executor else 60)
        return 0 if self._hopeless else max(policy.give_up_after, policy.workers) - self._counts["failed"]

    @property
    def _outage_suspected(self) -> bool:
        return bool(self._counts["ok"]) and self.streak.is_suspect(self.policy.give_up_after)

    def confirm_failures(self) -> None:
        """Before a result rests on the last runs' having failed, make sure that the solver still works."""
        if self._counts["ok"] and self.streak.is_unprecedented:
            self._look_for_outage([])

    def _look_for_outage(self, batch: list[Run]) -> None:
        """Repeat the quickest good run, as run 0. If it fails, the streak's runs are pending again and we stop."""
        in_doubt = self.streak.in_doubt
        failed = [run for run in self.runs if run.number in in_doubt]
        good = min((run for run in self.runs if run.status == "ok"), key=lambda run: run.seconds)
        control, waited = Run(0, self.version, good.point, "control"), time.monotonic() - self._failed_at
        outcomes: list[tuple[Run, Outcome]] = []
        Dispatcher(self.policy, self.store.folder, self._job, lambda: 1, outcomes.extend).make([control])
        self._record(*outcomes[0])
        self.place(control).receipt.unlink(missing_ok=True)
        self.streak.close(harmless=control.status == "ok")
        if control.status != "ok":
            self.retry(failed)
            raise StudyError(
                f"the solver has stopped working: {len(failed)} of the last runs failed, and so did a repeat of run "
                f"{good.number}, which had succeeded. {self.explain(control)}\nMend the cause (a licence, a disk, a "
                "machine) and run again: those runs are pending again, and cost none of the budget."
            )
        shutil.rmtree(self.place(control).folder, ignore_errors=True)
        recent = sorted((run for run in failed if run in batch), key=lambda run: run.seconds)
        if waited > _BRIEF_SECONDS and recent:
            self.retry(recent[:1])
            self._dispatch(recent[:1], recent[0].stage)
            self.retry(recent if recent[0].status == "ok" else [])

    def _record(self, run: Run, outcome: Outcome) -> None:
        run.executed, run.readings, run.seconds = not outcome.error, outcome.readings, outcome.seconds
        for name, value in run.readings.items():
            self._unseen_curves |= isinstance(value, Curve)
            if isinstance(value, Curve) and value.mesh:  # one copy for all runs
                mesh, geometry = (self._meshes.setdefault(blob, blob) for blob in (value.mesh, value.geometry))
                run.readings[name] = replace(value, mesh=mesh, geometry=geometry)
        run.status, run.reason, run.log, run.actual = "failed", outcome.error, outcome.log, outcome.given
        if run.executed:
            # The design's curves are compared once they are all there.
            self._judge(run, check_ends=not is_designed(run))
        run.reason, run.log = (text.encode(errors="replace").decode() for text in (run.reason, run.log))

    def _commit(self, results: list[tuple[Run, Outcome]]) -> None:
        for run, outcome in results:
            self._record(run, outcome)
            self._counts[run.status] += 1
        self.store.save(run for run, _ in results)
        if self.code is None:
            return
        self.streak.finished([(run.number, not self._broke(run), outcome) for run, outcome in results])
        for run, _ in results:
            self._failed_at = time.monotonic() if run.status == "failed" else self._failed_at
            self.place(run).receipt.unlink(missing_ok=True)
            if run.status == "ok" and self.policy.keep == "failed":
                shutil.rmtree(self.place(run).folder, ignore_errors=True)

    def drop_unwanted(self) -> None:
        """Forget the runs that were planned for a stage since removed, unless one was started or handed out."""
        if self.code == MANUAL:
            return
        unwanted = {
            run.number: run
            for run in self.runs
            if run.status == "pending" and not run.readings and not self.place(run).receipt.exists()
        }
        self.store.remove(unwanted.values())
        self.runs = [run for run in self.runs if run.number not in unwanted]
