"""Another program as a black box: a folder for each run, filled templates, and a reader."""

import contextlib
import dataclasses
import hashlib
import math
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from . import _processes
from ._blackbox import BlackBox, blackbox
from ._margins import CostError, SetupError, host_margins
from ._pools import TimedOutError
from ._templates import Template

LOG = "output.log"
_TAIL_BYTES, _TAIL_LINES = 1000, 10
_SHELL_WORDS = {"|", "||", "&&", ">", ">>", "<", "2>", "2>&1"}
_Path = str | os.PathLike


class ProgramError(Exception):
    """A run gave no margins. The message names its folder, which is kept."""


class _Setting:
    """What may change before a checkpoint is resumed, and so stays out of its description."""

    def __init__(
        self, arguments: list[Template], files: list[Template], folder: Path, timeout: float
    ) -> None:
        self.arguments, self.files, self.folder, self.timeout = arguments, files, folder, timeout


@dataclasses.dataclass(frozen=True)
class Program:
    """A function from a sample to its margins."""

    names: tuple[str, ...]
    read: Callable[[Path, Any], Any]
    setting: _Setting

    @property
    def texts(self) -> tuple[str, ...]:
        """The arguments and the templates, unfilled."""
        return tuple(item.text for item in (*self.setting.arguments[1:], *self.setting.files))

    def filled(self, sample: Any) -> tuple[list[str], list[bytes]]:
        """The command, and each file's content."""
        command = [argument.filled(sample) for argument in self.setting.arguments]
        return command, [file.encoded(sample) for file in self.setting.files]

    def __call__(self, sample: Any) -> Any:
        setting, (command, contents) = self.setting, self.filled(sample)
        # Named after its inputs, so that a sample that is tried again leaves one folder.
        digest = hashlib.sha256(b"".join([repr(command).encode(), *contents])).hexdigest()
        kept = setting.folder / f"failed-{digest[:12]}"
        setting.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=setting.folder))
        try:
            for file, content in zip(setting.files, contents, strict=True):
                (folder / file.name).write_bytes(content)
            margins = self._margins(command, folder, sample)
        except (ProgramError, TimedOutError, SetupError) as error:
            shutil.rmtree(kept, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder = folder.rename(kept)
            report = f"{error} Its folder is {folder}, and its log {_tail(folder / LOG)}"
            raise type(error)(report) from error.__cause__
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return margins

    def _margins(self, command: list[str], folder: Path, sample: Any) -> Any:
        if code := _run(command, folder, self.setting.timeout):
            ending = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
            raise ProgramError(f"{Path(command[0]).name} {ending}.")
        try:
            value = self.read(folder, sample)
        except Exception as error:
            raise ProgramError(f"Reading the output raised {error!r}.") from error
        try:
            (margins,), layout = host_margins([value], 1)
        except CostError as error:
            raise SetupError(f"read returned {value!r}. {error}") from None
        if np.isnan(margins).all():
            raise ProgramError("The output was read as NaN.")
        return value if layout else margins


def _run(command: list[str], folder: Path, timeout: float) -> int:
    # The program must read and write numbers with a point. LC_ALL would overrule that.
    environment = {**os.environ, "LC_NUMERIC": "C"}
    if everything := environment.pop("LC_ALL", None):
        environment["LANG"] = everything
    with (folder / LOG).open("wb") as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        except OSError as error:
            raise ProgramError(f"{command[0]} could not be started: {error.strerror}.") from None
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise TimedOutError(f"{Path(command[0]).name} timed out after {timeout:g} s.") from None
    finally:
        if process.returncode is None:
            _processes.kill_tree(process.pid)
            process.wait()


def _tail(log: Path) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        if lines := file.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]:
            return "ends:\n" + "\n".join(lines)
    return "is empty."


def external(
    command: str | Sequence[_Path],
    templates: _Path | Sequence[_Path],
    read: Callable[[Path, Any], Any],
    *,
    timeout: float = 3600,
    folder: _Path = "runs",
    executor: Any = None,
    retries: int = 2,
) -> BlackBox:
    """Make a black box of another program, which reads and writes files.

    Args:
        command: the program and its arguments, which may hold placeholders. No shell is used.
        templates: files to copy into each run's folder, with placeholders filled in: `{{load}}`,
            `{{wind[3]}}`, or `{{x[0]}}` for inputs without names. Values have all their digits,
            unless a format follows, as in `{{load:.12e}}`.
        read: `read(folder, sample)` gives the margin or margins from the run's folder, where
            `output.log` has what the program printed.
        timeout: the seconds after which the program is killed, with the processes that it started.
        folder: where each run gets its own folder. Only those of failed runs are kept.
        executor: as for `blackbox`. A thread pool is enough, since the work is done elsewhere.
        retries: how many more times to try a run that fails by anything but the timeout.
    """
    if not callable(read):
        raise TypeError(f"read must be a function of a folder and a sample; got {read!r}.")
    words = _words(command, must_exist=executor is None)
    arguments = [Template("the command", word) for word in words]
    files = _files([templates] if isinstance(templates, _Path) else templates)
    if not sum(template.count() for template in (*arguments, *files)):
        raise SetupError(
            "Neither the command nor a template has a placeholder such as {{load}}, so every run "
            "would be the same."
        )
    limit = _checks.between("timeout", timeout, 0, math.inf)
    names = Path(words[0]).name, *(file.name for file in files)
    program = Program(names, read, _Setting(arguments, files, Path(folder).absolute(), limit))
    return blackbox(program, executor=executor, retries=retries)


def _words(command: str | Sequence[_Path], must_exist: bool) -> list[str]:
    """With the program's full path, since it runs in another folder. A cluster may find its own."""
    if isinstance(command, str):
        command = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    if not (
        isinstance(command, Sequence) and command and all(isinstance(w, _Path) for w in command)
    ):
        raise TypeError(f"command must be a list of strings, the program first; got {command!r}.")
    program, *rest = (str(os.fspath(word)) for word in command)
    for word in _SHELL_WORDS.intersection(rest):
        raise ValueError(
            f"The command has {word!r}, but runs without a shell. What it prints goes to {LOG}; "
            "put anything else into a script."
        )
    if (found := shutil.which(program)) is None and must_exist:
        raise FileNotFoundError(f"The program {program!r} is not on the PATH, or not executable.")
    return [os.path.abspath(found) if found else program, *rest]


def _files(paths: Sequence[_Path]) -> list[Template]:
    files = [Template.read(Path(path)) for path in paths]
    names = [LOG, *(file.name for file in files)]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"Two files in a run's folder would be named {name!r}; rename one.")
    return files
