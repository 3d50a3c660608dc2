"""Atomic writes, and the encodings of files that users write."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def wide_encoding(data: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that `data` seems to be, by its mark or its first zero."""
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(name)):
            return name
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"))


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """An error in writing, as on a full disk, does not say by itself which file it was."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or os.fspath(path)
        raise


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path`, or what it links to, only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with naming(target), partial.open("xb") as file:
            with contextlib.suppress(OSError):  # a new file, or a file system without modes
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
        sync_folder(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Put the folder's names on disk, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partial_writes(target: Path) -> None:
    """Clear what killed writers left. The caller must be the only writer of `target`."""
    for ending in ("", "." + "[0-9a-f]" * 8):
        for partial in target.parent.glob(f".{glob.escape(target.name)}{ending}.partial"):
            partial.unlink(missing_ok=True)
