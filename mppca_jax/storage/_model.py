"""Which model a stored run was made with, so that it serves no other."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..evaluation import Fingerprint, Program, Snapshot
from ..tracing import digest_of

# By the name of each part of a model, the digests that it may have.
Record = dict[str, list[str]]


class Model:
    """The cost and the functions among its inputs, as they are when a run begins.

    A JAX function is known by its trace. Plain Python is known by its code and variables, and by
    the files that those name.

    Args:
        functions: each a `Snapshot`, an external `Program` or plain Python.
        checkpoint: it and the files beside it that share its name are no part of the model.
        gradient: a black box's own.
    """

    def __init__(
        self, functions: Sequence[Any], checkpoint: Path | None = None, gradient: Any = None
    ) -> None:
        self._checkpoint = checkpoint
        self._functions = [("among the inputs, " * bool(i), f) for i, f in enumerate(functions)]
        if gradient is not None:
            own = gradient.read_gradient if isinstance(gradient, Program) else gradient
            self._functions.append(("in the gradient, ", own))
        self.digests, paths = self._variables()
        self._files = {name: (path, _stamp(path)) for name, path in paths.items()}
        self.digests |= {name: _digest_of(path) for name, path in paths.items()}

    def changes_since(self, record: Record) -> list[str]:
        return [name for name, own in self.digests.items() if own not in record.get(name, [own])]

    def record(self, earlier: Record, ended: bool = False) -> Record:
        """What to store. A cost may change its own counters and caches, and its log files.

        A new process finds the former as they were at first, and this one as the run left them.
        """
        last = self._variables()[0] if ended else {}
        logs = {name for name, (path, stamp) in self._files.items() if _stamp(path) != stamp}
        return {
            name: list(dict.fromkeys([*earlier.get(name, [])[:1], own, last.get(name, own)]))
            for name, own in self.digests.items()
            if name not in logs
        }

    def _variables(self) -> tuple[dict[str, str], dict[str, Path]]:
        digests, paths = {}, {}
        for place, function in self._functions:
            own, plain = {}, function
            if isinstance(function, Snapshot):
                digest = function.code.digest
                own["the cost"] = digest_of(digest.text, function.arrays).text
                plain = [getattr(o, "callback_func", o) for o in digest.objects if callable(o)]
            elif isinstance(function, Program):
                own, plain = function.files.digests(but=self._checkpoint), function.read
                paths |= self._existing({Path(n).name: Path(n) for n in function.files.named})
            found = Fingerprint(plain)
            own = {name: variable.digest for name, variable in found.variables.items()} | own
            if not found.is_whole:  # only an unchanged script is sure to make that object again
                own |= {f"the text of {n}": _source(each) for n, each in found.modules.items()}
            digests |= {place + name: own[name] for name in own}
            files = (module.get("__file__") for module in found.modules.values())
            for folder in [*sorted({Path(file).parent for file in files if file}), Path()]:
                paths |= self._existing({f"the file {t}": folder / t for t in sorted(found.texts)})
        return digests, paths

    def _existing(self, paths: Mapping[str, Path]) -> dict[str, Path]:
        return {
            name: path.absolute()
            for name, path in paths.items()
            if os.path.isfile(path) and os.access(path, os.R_OK)
            if not (self._checkpoint and path.name.startswith(self._checkpoint.name))
        }


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} may have been made with another model: {cause}. The file is kept. "
        "Choose another path to start afresh. Or, if every simulation would give what it gave "
        "then, as after mending a crash, pass assume_same_model=True to go on."
    )


def require_same(path: Path, model: Model, record: Record) -> None:
    if changes := model.changes_since(record):
        raise refusal(path, f"{', '.join(changes[:5])} has changed")


def _source(module: Mapping[str, Any]) -> str:
    """A notebook's or a `-c` command's is known only by the command that started it."""
    is_file = os.path.isfile(file := module.get("__file__") or "")
    return _digest_of(Path(file)) if is_file else digest_of(sys.orig_argv).text


def _stamp(path: Path) -> Any:
    with contextlib.suppress(OSError):
        return path.stat().st_mtime_ns, path.stat().st_size


def _digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
