"""An SQLite file of entries that only grows: durable, checksummed, and held by one run.

docs/internals/runs.md specifies the format. Every later release must read version 1.
"""

import errno
import hashlib
import io
import json
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from numpy.lib import format as npy
from numpy.typing import NDArray

from pyomo_tunable.errors import CheckpointError

APPLICATION_ID = int.from_bytes(b"PyTu")
FORMAT_VERSION = 1
SCHEMA = (
    "CREATE TABLE entries (number INTEGER PRIMARY KEY, header TEXT, checksum TEXT)",
    "CREATE TABLE parts (entry INTEGER, part INTEGER, data BLOB, PRIMARY KEY (entry, part))",
)
PART_BYTES = 2**24  # SQLite limits one value to a gigabyte
LOCK_WAIT_SECONDS = 0.5

# Places in the header of any SQLite file.
SQLITE_MAGIC = b"SQLite format 3\0"
HEADER_BYTES = 100
VERSION_FIELD = slice(60, 64)
APPLICATION_FIELD = slice(68, 72)

IN_USE = "is in use by another run. Wait for that run to end, or choose another path."
REPLACE = "Choose another path, or delete the file."
NO_LOCKS = (
    "is on a file system without POSIX locks ({}). Choose a path on a local disk, or have the "
    "file system mounted with locks."
)
LOCK_FAULTS = ("SQLITE_BUSY", "SQLITE_IOERR", "SQLITE_PERM")
LOCKS_REFUSED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)

# The files that this process holds. POSIX drops a process's lock when it closes any descriptor of
# the file, so a second opening has to be turned away before it looks at the header.
_held: set[tuple[int, int]] = set()


class Entry(NamedTuple):
    """What one transaction writes: a JSON object and some arrays."""

    header: dict[str, Any]
    arrays: list[NDArray[Any]]


class Container:
    """Locks the file at ``path``. If it is missing or empty, it is made with the entry ``first``.

    The lock is SQLite's own, which ends with the process and does not pass to forked children.
    """

    def __init__(self, path: str | os.PathLike[str], first: Entry) -> None:
        self._name = os.fspath(path)
        self._path = Path(path).expanduser().absolute()
        with self._faults("opened"):
            if not self._path.parent.is_dir():
                raise self.error("cannot be made: its folder does not exist.")
            if self._path.exists():
                self._check_header()
            self._database = sqlite3.connect(
                self._path, timeout=LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                self._lock_or_create(first)
                self._inode = _inode(self._path)
            except BaseException:
                self._database.close()
                raise
        _held.add(self._inode)

    def close(self) -> None:
        """Releases the file."""
        self._database.close()
        _held.discard(self._inode)

    def error(self, problem: str) -> CheckpointError:
        """An error that names the file."""
        return CheckpointError(f"Checkpoint '{self._name}' {problem}")

    def damaged(self, sign: str) -> CheckpointError:
        """The error for a file that shows this sign of damage."""
        return self.error(f"is damaged: {sign}. {REPLACE}")

    def read(self) -> Iterator[Entry]:
        """Every entry, oldest first. The file has proved sound once the last is read."""
        execute = self._database.execute
        with self._faults("read"):
            schema = execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL").fetchall()
            if schema != [(statement,) for statement in SCHEMA]:
                raise self.damaged("its tables are not those of a checkpoint")
            if execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise self.damaged("it fails SQLite's integrity check")
            rows = execute("SELECT header, checksum FROM entries ORDER BY number").fetchall()
            if not rows or execute("SELECT max(entry) FROM parts").fetchone() != (len(rows) - 1,):
                raise self.damaged("an entry is missing")
            for number, row in enumerate(rows):
                yield self._entry(number, *row)

    def read_again(self, number: int) -> Entry:
        """One entry."""
        with self._faults("read"):
            query = "SELECT header, checksum FROM entries WHERE number = ?"
            row = self._database.execute(query, (number,)).fetchone()
            return self._entry(number, *(row or (None, None)))

    def append(self, entry: Entry) -> None:
        """Returns once ``entry`` is on disk. A write that fails leaves the file as it was."""
        with self._faults("written"), self._database:
            if not self._path.exists() or _inode(self._path) != self._inode:
                raise self.error("was deleted, moved or replaced during the run.")
            self._database.execute("BEGIN")
            self._insert(entry)

    def _check_header(self) -> None:
        """Refuses a file before SQLite sees it, since SQLite may repair what it opens."""
        if not self._path.is_file():
            raise self.error("is not a regular file. Give the path of a file.")
        if _inode(self._path) in _held:
            raise self.error(IN_USE)
        with self._path.open("rb") as file:
            header = file.read(HEADER_BYTES)
        if not header:
            return
        application = int.from_bytes(header[APPLICATION_FIELD])
        if not header.startswith(SQLITE_MAGIC) or application != APPLICATION_ID:
            raise self.error(f"is not a checkpoint of pyomo-tunable, or is damaged. {REPLACE}")
        version = int.from_bytes(header[VERSION_FIELD])
        if version > FORMAT_VERSION:
            raise self.error(
                f"has the newer format version {version}; this release reads up to version "
                f"{FORMAT_VERSION}. Upgrade pyomo-tunable, or choose another path."
            )
        if version < 1:
            raise self.damaged("it has no format version")

    def _lock_or_create(self, first: Entry) -> None:
        execute = self._database.execute
        execute("PRAGMA synchronous = FULL")
        execute("PRAGMA cache_spill = OFF")  # so that a new file's header is the first write
        with self._database:
            execute("BEGIN EXCLUSIVE")
            execute("PRAGMA locking_mode = EXCLUSIVE")
            # Only now is the size known: a run killed while it made the file has been rolled back.
            if self._path.stat().st_size == 0:
                execute(f"PRAGMA application_id = {APPLICATION_ID}")
                execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                for statement in SCHEMA:
                    execute(statement)
                self._insert(first)

    def _insert(self, entry: Entry) -> None:
        execute, buffer = self._database.execute, io.BytesIO()
        for array in entry.arrays:
            npy.write_array(buffer, array, allow_pickle=False)
        header, data = json.dumps(entry.header), buffer.getbuffer()
        (number,) = execute("SELECT coalesce(max(number) + 1, 0) FROM entries").fetchone()
        execute("INSERT INTO entries VALUES (?, ?, ?)", (number, header, _checksum(header, data)))
        for part, start in enumerate(range(0, len(data), PART_BYTES)):
            piece = data[start : start + PART_BYTES]
            execute("INSERT INTO parts VALUES (?, ?, ?)", (number, part, piece))

    def _entry(self, number: int, header: Any, checksum: Any) -> Entry:
        query = "SELECT data FROM parts WHERE entry = ? AND typeof(data) = 'blob' ORDER BY part"
        data = b"".join(piece for (piece,) in self._database.execute(query, (number,)))
        if not isinstance(header, str) or checksum != _checksum(header, data):
            raise self.damaged(f"entry {number} does not match its checksum")
        buffer, arrays = io.BytesIO(data), []
        try:
            while buffer.tell() < len(data):
                arrays.append(npy.read_array(buffer, allow_pickle=False))
            return Entry(json.loads(header), arrays)
        except Exception as error:  # NumPy raises many kinds, and MemoryError for an absurd shape
            raise self.damaged(f"entry {number} cannot be decoded ({error!s:.80})") from error

    def _no_locks(self) -> str:
        """Why the file system grants no lock, if it does not. SQLite does not pass that on."""
        if sys.platform == "win32":
            return ""
        import fcntl

        try:
            with self._path.open("rb") as file:
                fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)  # SQLite locks other bytes
        except OSError as error:
            return os.strerror(error.errno) if error.errno in LOCKS_REFUSED else ""
        return ""

    @contextmanager
    def _faults(self, verb: str) -> Iterator[None]:
        """Turns the errors of SQLite and of the system into ours."""
        try:
            yield
        except OSError as error:
            raise self.error(f"cannot be {verb}: {error}.") from error
        except (sqlite3.Error, ValueError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if verb == "opened" and code.startswith(LOCK_FAULTS) and (why := self._no_locks()):
                raise self.error(NO_LOCKS.format(why)) from error
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise self.error(IN_USE) from error
            if code.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise self.error(
                    f"cannot be {verb}: {error}. Is the disk full, or a quota reached?"
                ) from error
            if verb == "written" or code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
                raise self.error(f"cannot be {verb}: {error}.") from error
            raise self.damaged(f"{error!s:.80}") from error


def _checksum(header: str, data: bytes | memoryview) -> str:
    digest = hashlib.sha256(header.encode())
    digest.update(data)
    return digest.hexdigest()


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
