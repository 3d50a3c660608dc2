"""The folder that keeps our compiled steps for later processes. A fault here costs only time."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import zlib
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np

from .._files import atomic_write

SWITCH = "MPPCA_JAX_CACHE"
MOST_BYTES = 2**28
_OFF, _ON = ("0", "off", "false", "no"), ("", "1", "on", "true", "yes")
# Only files of these names are ever removed. The second is what a killed writer leaves.
_OURS = ("[0-9a-f]" * 64 + ".step", "." + "[0-9a-f]" * 64 + ".step.*.partial")


def _source() -> str | None:
    with contextlib.suppress(OSError):
        paths = [Path(__file__), *sorted(Path(__file__).parents[1].rglob("*.py"))]
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    return None


# Read on import, since an upgrade may replace the files under a running process.
SOURCE = _source()


def path_of(description: str) -> Path | None:
    """Where the step so described is kept on this machine, or None if nothing is."""
    setting = os.environ.get(SWITCH, "").strip()
    if setting.lower() in _OFF or SOURCE is None:
        return None
    try:
        name = hashlib.sha256((_installation() + description).encode()).hexdigest()
        if setting.lower() not in _ON:
            return Path(setting).expanduser() / f"{name}.step"
        import platformdirs

        return platformdirs.user_cache_path("mppca_jax") / "steps" / f"{name}.step"
    except (OSError, RuntimeError):  # no home
        return None


def read(path: Path | None) -> bytes | None:
    """What `write` left, if it is whole and nobody else can have changed it: it is code."""
    if path is None:
        return None
    with contextlib.suppress(OSError, zlib.error), path.open("rb") as file:
        status = os.fstat(file.fileno())
        if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
            return None
        seal, content = file.read(32), zlib.decompress(file.read())
        if seal == _seal(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a link in its place must not be followed
        with atomic_write(path) as file:
            os.chmod(file.name, 0o600)
            file.write(_seal(path, content) + zlib.compress(content, 1))
        _trim(path.parent)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """Remove the steps that were used longest ago, down to `MOST_BYTES`."""
    found = []
    for path in (path for pattern in _OURS for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(found, reverse=True):
        if (kept := kept + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _installation() -> str:
    """All that a compiled step depends on beside its arguments: code, compiler and processor."""
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("EQX_ON_ERROR")
    return repr((SOURCE, versions, sys.version, flags, _processor()))


def _processor() -> list[str]:
    """A home folder may be shared by machines whose processors have other instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        if found := sorted({line for line in lines if line.startswith(wanted)}):
            return found
    return [platform.machine(), platform.node()]
