"""The run store: one SQLite file, written only by the driver that holds the folder's lock.

Its tables are ``runs``; ``versions``, which numbers the simulator's fingerprints; ``notes``, which holds any other
state as JSON by key; and ``arrays``, which holds the bytes of curves and meshes, each once, by its digest.
"""

import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import IO, Any, Self
from weakref import WeakSet

from ...core.errors import InputError, StudyError, require
from ...core.files import require_format
from ..curves.curve import Curve, blob_key
from ..outcome import Point, Readings

FORMAT = 3
FILE = "runs.sqlite"
_ARRAYS = "CREATE TABLE IF NOT EXISTS arrays (key TEXT PRIMARY KEY, data BLOB NOT NULL);"
_SCHEMA = f"""
BEGIN;
CREATE TABLE versions (fingerprint TEXT PRIMARY KEY, version INTEGER NOT NULL);
CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (
    number INTEGER PRIMARY KEY, version INTEGER NOT NULL, point TEXT NOT NULL, stage TEXT NOT NULL,
    status TEXT NOT NULL, executed INTEGER NOT NULL, readings TEXT NOT NULL, outputs TEXT NOT NULL,
    actual TEXT NOT NULL, reason TEXT NOT NULL, log TEXT NOT NULL, seconds REAL NOT NULL
);
{_ARRAYS}
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# The SQL that leads from each format to the next. Format 3 has the tables of format 2; a good run may lack an output
# there, and a field's points are stored apart from its cells.
_MIGRATIONS = {1: _ARRAYS, 2: ""}
_BUSY_SECONDS = 60  # the longest wait for another connection to finish


@dataclass(slots=True)
class Run:
    """One evaluation of the simulator, made or still to be made. The fields are the columns of the table, in order."""

    number: int
    version: int  # of the simulator; runs of different versions are never mixed
    point: Point  # the inputs that were asked for
    stage: str  # the step of the study that asked for it
    status: str = "pending"  # or "ok" or "failed"
    executed: bool = False  # the code ended well, whether or not its outputs could be read
    readings: Readings = field(default_factory=dict)  # what was read from the solver, by each reader's signature
    outputs: dict[str, Any] = field(default_factory=dict)  # the outputs that follow from those, by name
    actual: Point = field(default_factory=dict)  # the inputs that the solver was really given, where they are known
    reason: str = ""  # why it failed
    log: str = ""  # the end of the solver's log, if it failed
    seconds: float = 0.0


_COLUMNS = [column.name for column in fields(Run)]
_JSON_COLUMNS = ("point", "readings", "outputs", "actual")


class Store:
    """The open store of a results folder.

    With ``writing``, it holds the folder's lock until it is closed, and brings an older format up to date. Without
    ``create``, a folder that has no store is refused.
    """

    def __init__(self, folder: Path, *, writing: bool = True, create: bool = True) -> None:
        self.folder = folder.resolve()
        self.path = folder / FILE
        self._blobs = {"": b""}  # those read so far, by key, so that a mesh is held once
        self._lock: IO[str] | None = None
        require(create or self.path.is_file(), f"{folder} holds no run store. Give the results folder of a study.")
        if writing:
            self._lock = _lock_folder(folder)
        try:
            with self._plain_errors():
                self._database = sqlite3.connect(self.path, timeout=_BUSY_SECONDS)
                stored_format = self._create_if_empty()
                require_format(self.path, stored_format, FORMAT)
                if writing:
                    self._prepare_for_writing(stored_format)
        except BaseException:
            self.close()
            raise

    def _create_if_empty(self) -> int:
        """Create the tables if the file has none, and return the number of its format."""
        (stored_format,) = self._database.execute("PRAGMA user_version").fetchone()
        has_tables = self._database.execute("SELECT 1 FROM sqlite_master").fetchone()
        if has_tables:
            return stored_format
        self._database.executescript(_SCHEMA)
        return FORMAT

    def _prepare_for_writing(self, stored_format: int) -> None:
        """Make commits durable, check that the file is sound, and migrate it to the present format."""
        # A rollback journal, because a write-ahead log does not work on network file systems.
        self._database.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL")
        (verdict,) = self._database.execute("PRAGMA quick_check").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError("its pages are inconsistent")
        for older in range(stored_format, FORMAT):
            self._database.executescript(f"BEGIN; {_MIGRATIONS[older]} PRAGMA user_version = {older + 1}; COMMIT;")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, and release the folder's lock."""
        if hasattr(self, "_database"):  # it is missing if the file could not be opened
            self._database.close()
        if self._lock is not None:
            self._lock.close()

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        """Turn the errors of SQLite and of JSON into ones that tell the user what to do."""
        try:
            yield
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            # An operational error comes from the disk or a lock, except for "no such table" and "no such column".
            if isinstance(error, sqlite3.OperationalError) and "no such" not in str(error):
                raise StudyError(
                    f"cannot use {self.path}: {error}. If the disk is full, free some space and run again; no finished "
                    "run is lost."
                ) from None
            raise InputError(
                f"{self.path} is damaged ({error}). It was left as it is: restore a copy, or use another folder."
            ) from None

    def _query(self, statement: str, *parameters: Any) -> list[Any]:
        """Execute one statement as a transaction of its own, and return its rows."""
        with self._plain_errors(), self._database:
            return self._database.execute(statement, parameters).fetchall()

    def _query_value(self, statement: str, *parameters: Any) -> Any:
        """Return the first value in the first row of a query; None if it gives no row."""
        rows = self._query(statement, *parameters)
        if not rows:
            return None
        return rows[0][0]

    def note(self, key: str) -> Any:
        """Return the value that is noted under this key; None if there is none."""
        text = self._query_value("SELECT value FROM notes WHERE key = ?", key)
        if text is None:
            return None
        with self._plain_errors():
            return json.loads(text)

    def set_note(self, key: str, value: Any) -> None:
        """Note a value that JSON can hold. Nothing is written if it is unchanged."""
        if self.note(key) != value:
            self._query("INSERT OR REPLACE INTO notes VALUES (?, ?)", key, json.dumps(value))

    def runs(self) -> list[Run]:
        """Return the runs of every version and status, in the order of their numbers."""
        rows = self._query("SELECT * FROM runs ORDER BY number")
        with self._plain_errors():
            return [self._run_from(row) for row in rows]

    def _run_from(self, row: tuple[Any, ...]) -> Run:
        """Return the run that a row of the table holds. In its JSON, a curve is the list of the keys of its blobs."""
        columns = dict(zip(_COLUMNS, row))
        for name in _JSON_COLUMNS:
            columns[name] = json.loads(columns[name])
        run = Run(**columns)
        for values in (run.readings, run.outputs):
            for name, value in values.items():
                if isinstance(value, list):
                    values[name] = Curve.from_blobs(*map(self.blob, value))
        return run

    def blob(self, key: str) -> bytes:
        """Return the bytes that are stored under this key, after checking them against it."""
        if key not in self._blobs:
            data = self._query_value("SELECT data FROM arrays WHERE key = ?", key)
            if data is None or blob_key(data) != key:
                raise sqlite3.DatabaseError("a stored curve is missing or altered")
            self._blobs[key] = data
        return self._blobs[key]

    def next_number(self) -> int:
        """Return the number for a new run. The first is 1."""
        return self._query_value("SELECT coalesce(max(number), 0) + 1 FROM runs")

    def save(self, runs: Iterable[Run]) -> None:
        """Insert or replace these runs in one transaction, which is on the disk before this returns."""
        blobs: dict[str, bytes] = {}

        def set_aside(curve: Curve) -> tuple[str, ...]:
            """Keep a curve's blobs for the table of arrays, and return their keys, which stand for it in JSON."""
            blobs.update(zip(curve.key, curve.blobs))
            return curve.key

        rows = []
        for run in runs:
            columns = {name: getattr(run, name) for name in _COLUMNS}
            for name in _JSON_COLUMNS:
                columns[name] = json.dumps(columns[name], default=set_aside)
            rows.append(list(columns.values()))
        with self._plain_errors(), self._database:
            self._database.executemany("INSERT OR IGNORE INTO arrays VALUES (?, ?)", blobs.items())
            self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def remove(self, runs: Iterable[Run]) -> None:
        """Delete those of these runs that are still pending. A finished run is never deleted."""
        numbers = [(run.number,) for run in runs]
        with self._plain_errors(), self._database:
            self._database.executemany("DELETE FROM runs WHERE number = ? AND status = 'pending'", numbers)

    def version_of(self, fingerprint: str) -> tuple[int, int]:
        """Return a fingerprint's version, a new one if it is unknown, and how many other fingerprints share it."""
        self._query("INSERT OR IGNORE INTO versions SELECT ?, coalesce(max(version), 0) + 1 FROM versions", fingerprint)
        version = self._query_value("SELECT version FROM versions WHERE fingerprint = ?", fingerprint)
        others = self._query_value("SELECT count(*) - 1 FROM versions WHERE version = ?", version)
        return version, others

    def merge_versions(self, version: int, into: int) -> None:
        """Move the fingerprints and the runs of one version to another."""
        with self._plain_errors(), self._database:
            self._database.execute("UPDATE versions SET version = ? WHERE version = ?", (into, version))
            self._database.execute("UPDATE runs SET version = ? WHERE version = ?", (into, version))
            # The number stays taken, since notes on finished analyses are keyed by it.
            self._database.execute("INSERT INTO versions VALUES (?, ?)", (f"merged {version}", version))


_open_locks: WeakSet[IO[str]] = WeakSet()


def _leave_locks_to_the_parent() -> None:
    """Close a forked process's copies of the locks, which would keep the folder shut after a kill of the study."""
    for lock in _open_locks:
        lock.close()


os.register_at_fork(after_in_child=_leave_locks_to_the_parent)


def _lock_folder(folder: Path) -> IO[str]:
    """Create the folder if need be, and lock it. Return the open file that holds the lock until it is closed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(folder / ".lock", "a")  # noqa: SIM115  (held until the store closes)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Choose another results folder.") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        lock.close()
        if isinstance(error, BlockingIOError):
            raise StudyError(
                f"another study is already running in {folder}. Wait for it, or use another folder."
            ) from None
        raise StudyError(
            f"{folder} is on a file system without locks, where the store is not safe. Use another."
        ) from None
    _open_locks.add(lock)
    return lock
