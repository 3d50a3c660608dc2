"""The file beside a checkpoint: its lock, and the calls that finished since it was written."""

import base64
import contextlib
import json
import os
import sys
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._files import naming, sync_folder
from ..evaluation import Finished

# A line is safe from a killed process at once, and from a power cut within this many seconds.
_SYNC_SECONDS = 1.0
# The journals that this process holds, also where the file system has no locks.
_held: dict[Path, list[BinaryIO]] = {}


def _let_go() -> None:
    """A forked worker shares the lock, and would keep it after the run was killed."""
    for file in (file for files in _held.values() for file in files if not file.closed):
        with open(os.devnull, "wb") as nothing:
            os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)


class Journal:
    """Lines of a checksum and JSON. One that a kill cut short is passed over."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._timer, self._lock = file, None, threading.Lock()

    def append(self, batch: str, finished: Finished, num_retries: int) -> None:
        margins = base64.b64encode(finished.margins.astype("<f8").tobytes()).decode()
        line = json.dumps(
            [batch, finished.rows.tolist(), margins, finished.error, num_retries]
        ).encode()
        with naming(self._file.name):
            self._file.write(b"\n%08x%s" % (zlib.crc32(line), line))
        with self._lock:
            if self._timer is None:  # the next call may be hours away
                self._timer = threading.Timer(_SYNC_SECONDS, self.sync)
                self._timer.start()

    def sync(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
                self._timer = None
                os.fsync(self._file.fileno())

    def read(self, batch: str) -> Iterator[tuple[Finished, int]]:
        """The calls of this batch, each with the run's count of retries."""
        self._file.seek(0)
        for line in self._file.read().splitlines():
            if line[8:] and line[:8] == b"%08x" % zlib.crc32(line[8:]):
                own, rows, margins, error, num_retries = json.loads(line[8:])
                if own == batch:
                    margins = np.frombuffer(base64.b64decode(margins), "<f8").reshape(len(rows), -1)
                    yield Finished(np.array(rows), margins, error), num_retries

    def clear(self) -> None:
        self._file.truncate(0)


@contextlib.contextmanager
def journal_of(checkpoint: Path) -> Iterator[Journal]:
    """The journal, held by this run alone, and removed afterwards if it is empty."""
    path, claim = checkpoint.with_name(f"{checkpoint.name}.calls"), []
    busy = ValueError(
        f"The checkpoint {checkpoint} is in use by another run. Give each its own path."
    )
    if _held.setdefault(path, claim) is not claim:
        raise busy
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a+b", buffering=0) as file:
            if not _lock(file, path):
                raise busy
            sync_folder(path.parent)
            claim.append(file)
            journal = Journal(file)
            try:
                yield journal
            finally:
                journal.sync()
                if file.seek(0, os.SEEK_END) == 0:
                    with contextlib.suppress(OSError):  # Windows removes no open file
                        path.unlink()
    finally:
        del _held[path]


def _lock(file: BinaryIO, path: Path) -> bool:
    """Take a lock that ends with this file. `lockf`'s would end when any reader closed it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:  # a file system without locks
        return True
