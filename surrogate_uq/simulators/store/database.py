"""The run store: one SQLite file, written only by the driver that holds the folder's lock."""

import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Self
from weakref import WeakSet

from ...core.errors import InputError, StudyError, require
from ...core.files import require_format
from ..curves.curve import Curve, blob_key
from ..outcome import Point, Readings

FORMAT = 3
FILE = "runs.sqlite"
_ARRAYS = "CREATE TABLE IF NOT EXISTS arrays (key TEXT PRIMARY KEY, data BLOB NOT NULL);"  # by their content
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
# From each version to the next. Version 3 has the tables of version 2; a good run may lack an output there, and a
# field's points are stored apart from its cells.
_MIGRATIONS = {1: _ARRAYS, 2: ""}
_COLUMNS = "number version point stage status executed readings outputs actual reason log seconds".split()  # noqa: SIM905
_AS_JSON = ("point", "readings", "outputs", "actual")


@dataclass(slots=True)
class Run:
    number: int
    version: int  # of the simulator; runs of different versions are never mixed
    point: Point
    stage: str
    status: str = "pending"  # or "ok" or "failed"
    executed: bool = False  # the code ended well, whether or not its outputs could be read
    readings: Readings = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    actual: Point = field(default_factory=dict)  # the inputs as told, when the run was made elsewhere
    reason: str = ""
    log: str = ""
    seconds: float = 0.0


class Store:
    def __init__(self, folder: Path, *, writing: bool = True, create: bool = True) -> None:
        self._blobs = {"": b""}  # those read so far, so that a mesh is held once
        self.folder, self.path, self._lock = folder.resolve(), folder / FILE, None
        require(create or self.path.is_file(), f"{folder} holds no run store. Give the results folder of a study.")
        if writing:
            self._lock = _locked(folder)
        try:
            with self._guarded():
                self._database = sqlite3.connect(self.path, timeout=60)
                found = self._database.execute("PRAGMA user_version").fetchone()[0]
                if not self._database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    self._database.executescript(_SCHEMA)
                    found = FORMAT
                require_format(self.path, found, FORMAT)
                if writing:
                    # A rollback journal, because a write-ahead log does not work on network file systems.
                    self._database.executescript("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL")
                    if self._database.execute("PRAGMA quick_check").fetchone()[0] != "ok":
                        raise sqlite3.DatabaseError("its pages are inconsistent")
                    for version in range(found, FORMAT):
                        self._database.executescript(
                            f"BEGIN; {_MIGRATIONS[version]} PRAGMA user_version = {version + 1}; COMMIT;"
                        )
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        for resource in (vars(self).get("_database"), self._lock):
            if resource is not None:
                resource.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            if isinstance(error, sqlite3.OperationalError) and "no such" not in str(error):
                raise StudyError(
                    f"cannot use {self.path}: {error}. If the disk is full, free some space and run again; no finished "
                    "run is lost."
                ) from None
            raise InputError(
                f"{self.path} is damaged ({error}). It was left as it is: restore a copy, or use another folder."
            ) from None

    def _query(self, statement: str, *parameters: Any) -> list[Any]:
        with self._guarded(), self._database:
            return self._database.execute(statement, parameters).fetchall()

    def note(self, key: str) -> Any:
        rows = self._query("SELECT value FROM notes WHERE key = ?", key)
        with self._guarded():
            return json.loads(rows[0][0]) if rows else None

    def set_note(self, key: str, value: Any) -> None:
        if self.note(key) != value:
            self._query("INSERT OR REPLACE INTO notes VALUES (?, ?)", key, json.dumps(value))

    def runs(self) -> list[Run]:
        runs = [Run(**dict(zip(_COLUMNS, row))) for row in self._query("SELECT * FROM runs ORDER BY number")]
        with self._guarded():
            for run in runs:
                for name in _AS_JSON:
                    setattr(run, name, json.loads(getattr(run, name)))
                for values in (run.readings, run.outputs):
                    values |= {
                        k: Curve.from_blobs(*map(self.blob, v)) for k, v in values.items() if isinstance(v, list)
                    }
        return runs

    def blob(self, key: str) -> bytes:
        if key not in self._blobs:
            found = self._query("SELECT data FROM arrays WHERE key = ?", key)
            if not found or blob_key(found[0][0]) != key:
                raise sqlite3.DatabaseError("a stored curve is missing or altered")
            self._blobs[key] = found[0][0]
        return self._blobs[key]

    def next_number(self) -> int:
        return self._query("SELECT coalesce(max(number), 0) + 1 FROM runs")[0][0]

    def save(self, runs: Iterable[Run]) -> None:
        """In one transaction, on disk before this returns."""
        blobs: dict[str, bytes] = {}

        def keys(curve: Curve) -> tuple[str, ...]:
            blobs.update(zip(curve.key, curve.blobs))
            return curve.key

        rows = [
            [
                json.dumps(getattr(run, name), default=keys) if name in _AS_JSON else getattr(run, name)
                for name in _COLUMNS
            ]
            for run in runs
        ]
        with self._guarded(), self._database:
            self._database.executemany("INSERT OR IGNORE INTO arrays VALUES (?, ?)", blobs.items())
            self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def remove(self, runs: Iterable[Run]) -> None:
        with self._guarded(), self._database:
            self._database.executemany(
                "DELETE FROM runs WHERE number = ? AND status = 'pending'", ((r.number,) for r in runs)
            )

    def version_of(self, fingerprint: str) -> tuple[int, int]:
        """This simulator's version, new if it is unknown, and how many other fingerprints share that version."""
        self._query("INSERT OR IGNORE INTO versions SELECT ?, coalesce(max(version), 0) + 1 FROM versions", fingerprint)
        version = self._query("SELECT version FROM versions WHERE fingerprint = ?", fingerprint)[0][0]
        return version, self._query("SELECT count(*) - 1 FROM versions WHERE version = ?", version)[0][0]

    def merge_versions(self, version: int, into: int) -> None:
        with self._guarded(), self._database:
            self._database.execute("UPDATE versions SET version = ? WHERE version = ?", (into, version))
            self._database.execute("UPDATE runs SET version = ? WHERE version = ?", (into, version))
            # The number stays taken, since notes on finished analyses are keyed by it.
            self._database.execute("INSERT INTO versions VALUES (?, ?)", (f"merged {version}", version))


_open_locks: WeakSet[IO[str]] = WeakSet()


def _leave_locks_to_the_parent() -> None:
    """A forked process shares its parent's locks, and would keep the folder shut after a kill of the study."""
    for lock in _open_locks:
        lock.close()


os.register_at_fork(after_in_child=_leave_locks_to_the_parent)


def _locked(folder: Path) -> Any:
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
