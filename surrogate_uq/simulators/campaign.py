"""The runs of one simulator: look each point up, have the rest made, and commit each result.

A *run* is one call of the simulator. It is entered in the store as "pending" before it is made, and ends as "ok" or
"failed". Its ``point`` is what was asked for, and ``actual`` is what the solver got, if that was rounded or reported.
"""

import shutil
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, Final, Literal

import numpy as np

from ..core.errors import StudyError, WaitingForRuns
from ..core.numeric import Array
from ..inputs.joint import Inputs
from .coupling.command import ExternalCode
from .curves.curve import Curve
from .curves.gridding import Gridding, is_designed
from .execution.dispatch import Dispatcher, Policy
from .execution.outage import FailureStreak
from .execution.performing import perform
from .execution.shipping import Shipped
from .judging import explanation, judge, solver_failed, storable
from .outcome import SEED, Code, Outcome, Place, Point, digest
from .outputs.definitions import Outputs
from .rereading import Rereader
from .run_table import RunTable, tabulate
from .store.database import Run, Store
from .store.receipts import is_paid_for
from .store.versions import select_version

MANUAL: Final = "manual"  # stands for a code whose runs the user makes elsewhere, and reports
_LARGEST_SEED = 2**31 - 1  # fits any solver's 32-bit integer
_BRIEF_SECONDS = 60  # after a longer wait, an outage may have ended before it was looked for
# How many runs are handed out ahead, so that no worker waits for the driver. These are round numbers.
_QUEUED_PER_WORKER = 4
_QUEUED_FOR_THREADS = 60
_QUEUED_FOR_EXECUTOR = 500  # whose workers may be many more than the policy says


class Campaign:
    """All the runs of one simulator in a store. It makes those that are asked for, and reuses those it has.

    ``code`` is None when every output is a formula. A coarser code has a ``level``, a name that keeps its runs apart,
    and a ``lineage``, the name under which a harmless change to it finds its earlier runs.

    Attributes
    ----------
    version : int
        The number that the store gives this simulator. Runs of other versions are never mixed with its own.
    runs : list of Run
        Those of this version, in the order of their numbers.
    set_aside : int
        How many finished runs belong to other versions.
    seeded : bool
        Whether each point is given a seed.
    not_read_again : list of int
        The runs that an earlier release may have misread, and whose folders are gone.
    streak : FailureStreak
        The latest failures, which an outage of the solver might explain.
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
        self.store = store
        self.code = code
        self.outputs = outputs
        self.inputs = inputs
        self.policy = policy
        if not store.note("identity"):
            store.set_note("identity", uuid.uuid4().hex)
        self._store_identity = store.note("identity")
        self.version = self._select_version(level, lineage)
        self.seeded = not isinstance(code, str | None) and code.seeded and SEED not in inputs.names

        stored = store.runs()
        in_use = {self.version, *self._coarse_versions()}
        self.runs = [run for run in stored if run.version == self.version and self._has_known_labels(run)]
        self.set_aside = sum(run.version not in in_use and run.status != "pending" for run in stored)

        self._gridding = Gridding(store, self.version, outputs, may_change=not level)
        self._unseen_curves = True  # runs may hold curves that have no grid yet
        self._meshes: dict[bytes, bytes] = {}
        rereader = Rereader(store, self.version, outputs, self._gridding, self.place)
        rereader.update(self.runs, manual=code == MANUAL)
        self.not_read_again = rereader.not_read_again()

        self._by_point = self._index_runs()
        self._counts = Counter(run.status for run in self.runs)
        self.streak = FailureStreak(store, self.version, {run.number for run in self.runs if self._solver_failed(run)})
        self._last_failure_time = time.monotonic()
        self._resume()

    def _select_version(self, level: str, lineage: str) -> int:
        """Return the store's number for this code and these inputs, and record it if it is a coarse level's."""
        if self.code is None:
            texts = [formula.text for formula in self.outputs.formulas.values()]
            of_code = digest(texts, sorted(self.outputs.names))
        elif isinstance(self.code, str):
            of_code = self.code
        else:
            of_code = self.code.fingerprint
        fingerprint = digest(of_code, sorted(self.inputs.names))
        if level:
            fingerprint = digest(fingerprint, level)
        policy = self.policy
        # A ``trial`` only tests the simulator, so its version does not become the current one.
        version = select_version(
            self.store, fingerprint, self.inputs.names, harmless=policy.harmless, trial=policy.trial, lineage=lineage
        )
        if level:
            self.store.set_note("levels", sorted({*self._coarse_versions(), version}))
        return version

    def _coarse_versions(self) -> list[int]:
        return self.store.note("levels") or []

    def _has_known_labels(self, run: Run) -> bool:
        """Return whether each category of a stored run has a label that the inputs still have."""
        row = self.inputs.columns.row(run.point)
        return not any(isinstance(x, str) or np.isnan(x) for x in row)

    def _index_runs(self) -> dict[tuple[Any, ...], Run]:
        """Return the runs by the keys of their points, both as asked for and as the solver got them.

        Where several share a point, a good run beats a failed one, which beats a pending one. Then the earliest wins.
        """
        worst_first = sorted(self.runs, key=lambda run: (run.status == "ok", run.status == "failed", -run.number))
        by_point = {}
        if self.code != MANUAL:
            by_point = {self._key(run.actual): run for run in worst_first if run.actual}
        return by_point | {self._key(run.point): run for run in worst_first}

    def _resume(self) -> None:
        """Lift an earlier order to stop. If the last session gave up with no good run, retry those that crashed."""
        stop = Place(self.store.folder, 0).stop
        stop.parent.mkdir(exist_ok=True)
        stop.unlink(missing_ok=True)
        if self.store.note(f"halted {self.version}") and not self._counts["ok"]:
            self.retry([run for run in self.runs if not run.executed])  # the cause may have been mended since
        self.store.set_note(f"halted {self.version}", None)

    # Finding runs

    def _key(self, point: Point) -> tuple[Any, ...]:
        """Return what identifies a point: its row of numbers, and its seed if it is given one."""
        seed = point.get(SEED) if self.seeded else None
        return (*self.inputs.columns.row(point), seed)

    def _point(self, row: list[float], repeat: int = 0) -> Point:
        """Return a row of inputs as a point by name. ``repeat`` counts the earlier replicates of the row.

        Any seed follows from the point and ``repeat`` alone, so it is the same on any machine and in any order.
        """
        point = self.inputs.point(row)
        if not self.seeded:
            return point
        if repeat == 0 and self._key(point) in self._by_point:  # release 1.0.0 ran it, without a seed
            return point
        seed = int(digest(point, repeat), 16) % _LARGEST_SEED + 1
        return point | {SEED: seed}

    def place(self, run: Run) -> Place:
        """Return the paths of a run's folder and its receipt.

        A receipt is the file in which a worker leaves a run's outcome, until the store takes it in.
        """
        return Place(self.store.folder, run.number, digest(self._store_identity, run.point))

    def is_finished(self, x: Array) -> bool:
        """Return whether the point ``x``, shape (d,), has a run that is good or failed."""
        run = self._by_point.get(self._key(self._point(x.tolist())))
        return run is not None and run.status != "pending"

    def explain(self, run: Run) -> str:
        """Return some lines that tell the user why a run failed, and where to look."""
        return explanation(run, self.place(run).folder)

    def _solver_failed(self, run: Run) -> bool:
        return solver_failed(run, self.outputs)

    def table(self, runs: Sequence[Run]) -> RunTable:
        """Return these runs as columns, with each curve on its grid."""
        self.update_grids()
        return tabulate(runs, self.outputs, self.inputs.columns)

    def update_grids(self) -> None:
        """If new curves have come in, see which were cut short, and choose the grids that are still wanted."""
        if not self._unseen_curves:
            return
        self._unseen_curves = False
        self._gridding.settle_ends(self.runs)
        if self.outputs.ends:
            self._judge_again()
        usable = [run for run in self.runs if run.status != "pending" and not self._solver_failed(run)]
        self._gridding.choose_grids(usable)

    def _judge_again(self) -> None:
        """Judge the runs by where their curves should end. The latest that prove to have failed join the streak."""
        changed = []
        for run in self.runs:
            if run.executed and judge(run, self.outputs):
                changed.append(run)
        self.store.save(changed)
        if not changed:
            return
        self._counts = Counter(run.status for run in self.runs)
        latest_first = [run for run in reversed(self.runs) if run.status != "pending"]
        self.streak.forget({run.number for run in changed})
        self.streak.extend([run.number for run in takewhile(self._solver_failed, latest_first)])

    # Asking for runs

    def plan(self, X: Array, stage: str) -> list[Run]:
        """Return the run of each row of ``X``, shape (n, d). A new one is entered as pending, for this ``stage``."""
        runs = []
        new: list[Run] = []
        first_number = self.store.next_number()
        repeats: Counter[tuple[float, ...]] = Counter()
        for row in X.tolist():
            point = self._point(row, repeats[tuple(row)])
            repeats[tuple(row)] += 1
            key = self._key(point)
            if key not in self._by_point:
                self._by_point[key] = Run(first_number + len(new), self.version, point, stage)
                new.append(self._by_point[key])
            runs.append(self._by_point[key])
        self.store.save(new)
        self.runs += new
        return runs

    def run(self, X: Array, stage: str) -> list[Run]:
        """Return the finished run of each row of ``X``, shape (n, d), after making those that the store lacks."""
        runs = self.plan(X, stage)
        self._make(runs, stage)
        return runs

    def finish(self, numbers: Iterable[int]) -> None:
        """Make those of the runs with these numbers that are still pending."""
        wanted = set(numbers)
        pending = [run for run in _pending(self.runs) if run.number in wanted]
        if pending:
            self._make(pending, pending[0].stage)

    def collect(self) -> None:
        """Take in the runs that an earlier driver left under way, even if no stage asks for them any more."""
        if self.code != MANUAL:
            self.finish(run.number for run in _pending(self.runs) if is_paid_for(self.place(run)))

    def retry(self, runs: Iterable[Run]) -> None:
        """Make failed runs pending again, except those that only a formula fails, which it would do again."""
        failed = [run for run in runs if self._solver_failed(run)]
        self.streak.forget({run.number for run in failed})
        for run in failed:
            self.place(run).receipt.unlink(missing_ok=True)
            run.status = "pending"
            run.executed = False
            run.reason = ""
            if self.code != MANUAL:
                run.readings = {}
        self._counts["failed"] -= len(failed)
        self.store.save(failed)

    def drop_unwanted(self) -> None:
        """Forget the runs that were planned for a stage since removed, unless one was started or handed out."""
        if self.code == MANUAL:
            return
        unwanted = [run for run in _pending(self.runs) if not run.readings and not self.place(run).receipt.exists()]
        self.store.remove(unwanted)
        numbers = {run.number for run in unwanted}
        self.runs = [run for run in self.runs if run.number not in numbers]

    # Making runs

    def _make(self, runs: list[Run], stage: str) -> None:
        """Make the pending ones among ``runs``, which may hold a run more than once."""
        batch = list({run.number: run for run in _pending(runs)}.values())
        if self.code == MANUAL:
            self.store.set_note("wanted", [run.number for run in batch])
            if batch:
                raise WaitingForRuns(f"{len(batch)} runs are wanted for the stage '{stage}'")
        if self.code is None:  # the formulas are computed as each run is judged
            self._commit([(run, Outcome()) for run in batch])
        while _pending(batch) and not self._hopeless:
            self._dispatch(_pending(batch), stage)
            if self._outage_suspected:
                self._look_for_outage(batch)
        all_failed = self._counts["failed"] and not self._counts["ok"]
        if all_failed and (len(runs) > 1 or self._hopeless):  # one failed point alone is no sign of a broken solver
            self._halt()

    def _dispatch(self, pending: list[Run], stage: str) -> None:
        """Send runs to the workers, and commit each as it ends. It returns early once ``_room`` allows none."""
        progress = self.policy.progress
        done_before = 0
        if progress:
            done_before = sum(run.stage == stage and run.status != "pending" for run in self.runs)

        def report(finished: int) -> None:
            if progress:
                progress(stage, done_before + finished, done_before + len(pending))

        Dispatcher(self.policy, self.store.folder, self._job, self._room, self._commit).make(pending, report)

    def _room(self) -> int:
        """Return how many runs may be under way at once. Until one has succeeded, few are risked."""
        policy = self.policy
        if self._hopeless or self._outage_suspected:
            return 0
        if not self._counts["ok"]:
            return max(policy.give_up_after, policy.workers) - self._counts["failed"]
        if policy.executor:
            return _QUEUED_PER_WORKER * policy.workers + _QUEUED_FOR_EXECUTOR
        return _QUEUED_PER_WORKER * policy.workers + _QUEUED_FOR_THREADS

    @cached_property
    def _code_for_workers(self) -> Code:
        """The code as the workers get it. A command's templates may be large, so an executor's get them in a file."""
        assert self.code is not None and not isinstance(self.code, str)
        if self.policy.executor is not None and isinstance(self.code, ExternalCode):
            return Shipped.of(self.code, self.store.folder)
        return self.code

    def _job(self, run: Run) -> partial[Outcome]:
        """Return what a worker must call to make a run, and note the run's place in the queue."""
        self.streak.queued(run.number)
        outputs = self.outputs.for_workers(check_ends=not is_designed(run))
        return partial(perform, self._code_for_workers, outputs, run.point, self.place(run), self.policy.retries)

    def _commit(self, results: list[tuple[Run, Outcome]]) -> None:
        """Store finished runs. Only then are their receipts deleted, so that a crash between the two loses none."""
        for run, outcome in results:
            self._record(run, outcome)
            self._counts[run.status] += 1
        self.store.save(run for run, _ in results)
        if self.code is None:
            return
        self.streak.finished([(run.number, not self._solver_failed(run), outcome) for run, outcome in results])
        for run, _ in results:
            if run.status == "failed":
                self._last_failure_time = time.monotonic()
            self.place(run).receipt.unlink(missing_ok=True)
            if run.status == "ok" and self.policy.keep == "failed":
                shutil.rmtree(self.place(run).folder, ignore_errors=True)

    def _record(self, run: Run, outcome: Outcome) -> None:
        """Fill in a run from what its worker sent back, and judge it."""
        run.executed = not outcome.error
        run.readings = outcome.readings
        run.seconds = outcome.seconds
        run.actual = outcome.given
        run.log = storable(outcome.log)
        for key, value in run.readings.items():
            if isinstance(value, Curve):
                self._unseen_curves = True
                run.readings[key] = self._with_shared_mesh(value)
        if run.executed:
            # The ends of a design's curves are compared once they are all there.
            judge(run, self.outputs, check_ends=not is_designed(run))
        else:
            run.status = "failed"
            run.reason = storable(outcome.error)

    def _with_shared_mesh(self, curve: Curve) -> Curve:
        """Return a field whose mesh is the same object as that of earlier runs, if it is equal, to save memory."""
        if not curve.mesh:
            return curve
        mesh = self._meshes.setdefault(curve.mesh, curve.mesh)
        geometry = self._meshes.setdefault(curve.geometry, curve.geometry)
        return replace(curve, mesh=mesh, geometry=geometry)

    # When runs keep failing

    @property
    def _hopeless(self) -> bool:
        """Whether so many runs have failed, with no success, that no more should be started."""
        return not self._counts["ok"] and self._counts["failed"] >= self.policy.give_up_after

    def _halt(self) -> None:
        """Stop the study because no run has succeeded. The next session tries again those that crashed."""
        self.store.set_note(f"halted {self.version}", True)
        failed = [run for run in self.runs if run.status == "failed"]
        raise StudyError(
            f"the first {len(failed)} runs all failed, so no more were started. {self.explain(failed[0])}\n"
            "Mend the cause and run again. If so many failures are normal, raise give_up_after under [simulator]."
        )

    @property
    def _outage_suspected(self) -> bool:
        """Whether a solver that has worked is now failing so steadily that the inputs may not be the cause."""
        return bool(self._counts["ok"]) and self.streak.is_suspect(self.policy.give_up_after)

    def confirm_failures(self) -> None:
        """Make sure that the solver still works, before a result rests on the last runs' having failed."""
        # A streak of failures is unprecedented if it has several runs, and more than any that proved harmless.
        if self._counts["ok"] and self.streak.is_unprecedented:
            self._look_for_outage([])

    def _look_for_outage(self, batch: list[Run]) -> None:
        """Repeat the quickest good run. If that fails, make the streak's runs pending again, and stop the study.

        If it succeeds long after the failures, an outage may have ended meanwhile. Those in ``batch`` are then tested.
        """
        numbers = self.streak.in_doubt
        failed = [run for run in self.runs if run.number in numbers]
        good = min((run for run in self.runs if run.status == "ok"), key=lambda run: run.seconds)
        waited = time.monotonic() - self._last_failure_time
        control = self._repeat(good)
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
            quickest = recent[0]
            self.retry([quickest])
            self._dispatch([quickest], quickest.stage)
            if quickest.status == "ok":  # so its inputs were not at fault, and the others' may not be
                self.retry(recent)

    def _repeat(self, good: Run) -> Run:
        """Make a good run again as a control, which has the number 0 and is not stored."""
        control = Run(0, self.version, good.point, "control")
        results: list[tuple[Run, Outcome]] = []
        Dispatcher(self.policy, self.store.folder, self._job, lambda: 1, results.extend).make([control])
        _, outcome = results[0]
        self._record(control, outcome)
        self.place(control).receipt.unlink(missing_ok=True)
        return control


def _pending(runs: Iterable[Run]) -> list[Run]:
    return [run for run in runs if run.status == "pending"]
