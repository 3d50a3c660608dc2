"""The command and the files that define an external model, and their copy for one run."""

import contextlib
import copy
import hashlib
import os
import shlex
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._files import naming
from ._margins import SetupError
from ._templates import Template

LOG = "output.log"
_LONG_AGO = 10**9  # seconds since 1970
AnyPath = str | os.PathLike
_SHELL_WORDS = {"|", "||", "&&", ">", ">>", "<", "2>", "2>&1"}
# Tools write these beside a model, and they change while the model does not.
_LEFT_OUT = {".git", "__pycache__"}


class ModelFiles:
    """The command's `arguments`, and the `files` and `subfolders` of each run's folder.

    Attributes:
        names: the program's, and each template's or folder's.
        sources: by name, where each file came from.
        runs_a_copy: whether the program is itself among the files.
    """

    def __init__(
        self,
        command: str | Sequence[AnyPath],
        templates: Sequence[AnyPath],
        runs: Path,
        local: bool,
    ) -> None:
        """A program that is not `local` need not exist here, since a cluster may find its own."""
        words, paths = _words(command), [Path(path) for path in templates]
        self._runs, self._roots = runs, []
        for path in paths:
            # A folder that is given alone is the run's folder, unless the command looks into it.
            name = Path(os.path.abspath(path)).name
            inside = any(_path_in(word).startswith(f"{name}/") for word in words[1:])
            self._roots.append((path.absolute(), name if len(paths) > 1 or inside else ""))
        self._read()
        program = self._copy_of(shutil.which(words[0]) or words[0], words[0])
        self.runs_a_copy = program is not None
        if program is None:
            if (found := shutil.which(words[0])) is None and local:
                raise FileNotFoundError(
                    f"The program {words[0]!r} is not on the PATH, or not executable."
                )
            program = os.path.abspath(found) if found else words[0]
        elif not os.access(self.sources[program], os.X_OK):
            raise FileNotFoundError(f"The program {words[0]!r} is not executable.")
        words = [program, *map(self._with_copy, words[1:])]
        self.arguments = [Template("the command", word) for word in words]
        self.names = Path(program).name, *(path.name for path in paths)
        self._require_placeholders()

    def as_they_are_now(self) -> "ModelFiles":
        """Read anew. A run keeps to one reading, whatever is edited meanwhile."""
        files = copy.copy(self)
        files._read()
        files._require_placeholders()
        return files

    def _read(self) -> None:
        self.sources, self.subfolders, self.files = {}, [], []
        for path, place in self._roots:
            self._add(path, place, self._runs)

    def _require_placeholders(self) -> None:
        if not sum(template.count() for template in self.templates):
            raise SetupError(
                "Neither the command nor a template has a placeholder such as {{load}}, so every "
                "run would be the same."
            )

    @property
    def templates(self) -> list[Template]:
        return [*self.arguments, *self.files]

    def _add(self, path: Path, place: str, runs: Path) -> None:
        found = _within(path, place, {runs.resolve()}) if path.is_dir() else [(path, None)]
        for source, name in found:
            if name and source.is_dir():
                self.subfolders.append(name)
            elif name != LOG:  # that is left from a run by hand
                file = Template.read(source, name)
                if file.name in (LOG, *self.sources):
                    raise ValueError(
                        f"Two files in a run's folder would be named {file.name!r}; rename one."
                    )
                self.files.append(file)
                self.sources[file.name] = source.resolve()

    def _copy_of(self, path: str, given: str) -> str | None:
        """The name in a run's folder of the template that a word of the command means."""
        with contextlib.suppress(OSError, ValueError):
            if os.path.normpath(given) in self.sources and not os.path.isfile(path):
                return os.path.normpath(given)
            return next((n for n, own in self.sources.items() if own.samefile(path)), None)
        return None

    def _with_copy(self, word: str) -> str:
        """An argument that leads to a template itself would have the program read it unfilled."""
        path = _path_in(word)
        name = None if os.path.normpath(path) in self.sources else self._copy_of(path, path)
        return word if name is None else word.removesuffix(path) + name

    def write(self, folder: Path, contents: Sequence[bytes]) -> list[str]:
        """Gives the names of the plain copies, which have no placeholder and are dated long ago."""
        copies = []
        for name in self.subfolders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for file, content in zip(self.files, contents, strict=True):
            with naming(path := folder / file.name):
                path.write_bytes(content)
            with contextlib.suppress(OSError):  # a file system without modes
                path.chmod(file.mode | 0o600)
            if content == file.text.encode(file.encoding, "surrogateescape"):
                os.utime(path, (_LONG_AGO, _LONG_AGO))
                copies.append(file.name)
        return copies

    @property
    def named(self) -> list[str]:
        """The program, and the paths that its arguments may be."""
        return [path for a in self.arguments if os.path.isabs(path := _path_in(a.text))]

    def digests(self, but: Path | None = None) -> dict[str, str]:
        """By name, of the command and the files. Paths that begin as `but` does are left out."""
        words = (Path(a.text).name if os.path.isabs(a.text) else a.text for a in self.arguments[1:])
        return {"the command": _digest(repr(list(words)).encode())} | {
            file.name: _digest(file.text.encode("utf-8", "surrogateescape"))
            for file in self.files
            if but is None or not _is_written_with(self.sources[file.name], but)
        }


def is_untouched(copy: Path) -> bool:
    return copy.is_file() and copy.stat().st_mtime == _LONG_AGO


def _is_written_with(path: Path, checkpoint: Path) -> bool:
    return path.parent == checkpoint.parent and path.name.lstrip(".").startswith(checkpoint.name)


def _words(command: str | Sequence[AnyPath]) -> list[str]:
    if isinstance(command, str):
        command = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    if not (
        isinstance(command, Sequence) and command and all(isinstance(w, AnyPath) for w in command)
    ):
        raise TypeError(f"command must be a list of strings, the program first; got {command!r}.")
    words = [str(os.fspath(word)) for word in command]
    for word in _SHELL_WORDS.intersection(words[1:]):
        raise ValueError(
            f"The command has {word!r}, but runs without a shell. What it prints goes to {LOG}; "
            "put anything else into a script."
        )
    return words


def _path_in(word: str) -> str:
    """An argument, or its value if it is like --input=deck."""
    return word if os.path.exists(word) else word.partition("=")[2] or word


def _within(folder: Path, place: str, passed: set[Path]) -> Iterator[tuple[Path, str]]:
    """Each file and subfolder, with its name in a run's folder. Links are followed."""
    if place:
        yield folder, place
    passed = passed | {folder.resolve()}
    for path in sorted(folder.iterdir()):
        name = f"{place}/{path.name}".lstrip("/")
        if path.is_file():
            yield path, name
        elif path.is_dir() and path.name not in _LEFT_OUT and path.resolve() not in passed:
            yield from _within(path, name, passed)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
