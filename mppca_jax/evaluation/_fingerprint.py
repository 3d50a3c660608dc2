"""Digest all that plain Python code can compute from: its code, and every variable that it reaches.

Objects are taken apart as `pickle` would, so no kind of object hides a setting. Installed libraries
count by their names. This module travels to workers by value, so it imports nothing of the package.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import os
import random
import re
import sys
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_NUMBERS = {bool, int, float, complex, bytes, type(None)}
# Objects from these modules serve a model, and are no part of it.
_PLUMBING = frozenset(
    """_io io _thread threading queue _queue concurrent multiprocessing logging socket subprocess
    tempfile weakref _abc typing tqdm rich""".split()  # noqa: SIM905
)
_LONGEST_PATH = 1024


class Variable(NamedTuple):
    """A global, a class's attribute, or a function's code, defaults or captured value.

    Attributes:
        is_portable: it holds nothing that belongs to this process, so a copy can stand for it.
    """

    holder: Any
    name: str
    digest: str
    is_portable: bool

    @property
    def value(self) -> Any:
        return _held(self.holder, self.name)


def _held(holder: Any, name: str) -> Any:
    if isinstance(holder, dict | type):
        return (holder if isinstance(holder, dict) else vars(holder)).get(name, ...)
    with contextlib.suppress(ValueError):  # a cell that is still empty
        return getattr(holder, name)
    return ...


class Fingerprint:
    """Of one function or callable object. A variable that is not set has the value `...`.

    Args:
        lines: whether it matters on which lines the code stands.

    Attributes:
        variables: by a label such as "model.LIMIT". The function itself is "the cost".
        texts: the strings and paths that were met, of which some may name files.
        generators: the random generators that were met. Their states are noise, and do not count.
        modules: the namespaces of the user's modules that were met.
        is_whole: whether every object could be taken apart.
    """

    def __init__(self, function: Any, lines: bool = False) -> None:
        self.variables: dict[str, Variable] = {}
        self.texts: set[str] = set()
        self.generators: list[Any] = []
        self.modules: dict[str, dict[str, Any]] = {}
        self.is_whole, self._lines = True, lines
        inner = getattr(function, "func", function)  # a partial
        self._own = str(getattr(inner, "__module__", "")).partition(".")[0]
        self._waiting: list[tuple[str, Any, str]] = [("the cost", {"": function}, "")]
        seen = set()
        for label, holder, name in self._waiting:  # which grows on the way
            if (id(holder), name) not in seen:
                seen.add((id(holder), name))
                self._known: dict[int, tuple[Any, str]] = {}
                self._is_portable = True
                digest = self._of(_held(holder, name))
                while label in self.variables:  # as two lambdas have one name
                    label += "'"
                self.variables[label] = Variable(holder, name, digest, self._is_portable)

    def _of(self, value: Any) -> str:
        if type(value) in _NUMBERS or value is ...:
            return repr(value) if type(value) is not int else hex(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            try:
                parts = self._parts(value)
            except Exception:
                parts, self._is_portable, self.is_whole = type(value).__name__, False, False
            data = parts if isinstance(parts, bytes) else ascii(parts).encode()
            self._known[id(value)] = value, hashlib.sha256(data).hexdigest()[:16]
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Any:
        kind = type(value)
        if kind is str or isinstance(value, os.PathLike):
            return self._text(os.fsdecode(value))
        if kind in (list, tuple, set, frozenset, dict, types.MappingProxyType):
            items = list(map(self._of, value.items() if hasattr(value, "items") else value))
            return kind.__name__, sorted(items) if kind in (set, frozenset) else items
        if kind is types.CodeType:
            place = (value.co_firstlineno, value.co_linetable) if self._lines else None
            return value.co_code, value.co_names, self._of(value.co_consts), place
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, GENERATORS):
            is_new = all(value is not known for known in self.generators)
            self.generators += [value] * (is_new and not isinstance(value, random.SystemRandom))
            return kind.__name__
        if kind.__module__.partition(".")[0] in _PLUMBING or value is os.environ:
            self._is_portable = False
            return kind.__name__
        if kind is types.MethodType:
            return self._of((value.__func__, value.__self__))
        if isinstance(value, property | functools.cached_property):
            return self._of(value.fget if isinstance(value, property) else value.func)
        if not self._is_users(kind.__module__) and hasattr(value, "__wrapped__"):
            return kind.__name__, self._of(value.__wrapped__)  # `jit`, or a cache
        if kind is not np.ndarray and hasattr(kind, "detach"):  # a tensor pickles its address
            return self._of(np.asarray(value.detach().cpu()))
        if kind is np.ndarray and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}".encode() + value.tobytes()
        reduce = copyreg.dispatch_table.get(kind, lambda value: value.__reduce_ex__(4))
        parts: Any = reduce(value)
        return self._of([list(p) if isinstance(p, Iterator) else p for p in parts])

    def _text(self, text: str) -> str:
        """Without the part that each process makes for itself, as in a scratch folder's name."""
        if len(text) > _LONGEST_PATH:
            return text
        self.texts.add(text)
        scratch = re.escape(tempfile.gettempdir() + os.sep) + r"\w*tmp\w{8}"
        own = rf"{scratch}|(?<!\d){os.getpid()}(?!\d)|[0-9a-f]{{8}}-?(?:[0-9a-f]{{4}}-?){{6}}"
        shared = re.sub(own, "", text)
        self._is_portable &= shared == text
        return shared

    def _is_users(self, module: str | None) -> bool:
        top = str(module).partition(".")[0]
        if top == "mppca_jax" or top in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(top), "__file__", None)
        return top == self._own or file is None or not _is_installed(top, file)

    def _function(self, function: Any) -> Any:
        shared, code = function.__globals__, function.__code__
        module, is_users = _named(shared.get("__name__")), self._is_users(shared.get("__name__"))
        label = f"{module}.{code.co_qualname}"
        if is_users or "<locals>" in code.co_qualname:
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
                self._waiting.append((f"{name} in {label}", cell, "cell_contents"))
        if is_users:
            self.modules[module] = shared
            self._waiting.append((f"the code of {label}", function, "__code__"))
            for name in ("__defaults__", "__kwdefaults__", "__dict__"):
                self._waiting.append((f"{label}.{name}", function, name))
            names = names_in(code, "LOAD_GLOBAL")
            self._globals(module, shared, set(shared) if names & {"globals", "eval"} else names)
            for imported in _imports(code, shared):
                self._module(imported)
        return label

    def _module(self, module: types.ModuleType) -> str:
        if self._is_users(module.__name__):
            self.modules[_named(module.__name__)] = vars(module)
            self._globals(_named(module.__name__), vars(module), set(vars(module)))
        return _named(module.__name__)

    def _globals(self, module: str, shared: dict[str, Any], names: set[str]) -> None:
        self._waiting += [(f"{module}.{n}", shared, n) for n in sorted(names) if n[:2] != "__"]

    def _class(self, kind: type) -> Any:
        label = f"{_named(kind.__module__)}.{kind.__qualname__}"
        if not self._is_users(kind.__module__):
            return label
        for name, member in sorted(vars(kind).items()):
            if name[:2] != "__" or isinstance(member, types.FunctionType):
                self._waiting.append((f"{label}.{name}", kind, name))
        return label, self._of(kind.__bases__)


def _named(module: str | None) -> str:
    """A spawned worker knows the script by another name."""
    return "__main__" if module == "__mp_main__" else str(module)


def _is_installed(package: str, file: str) -> bool:
    folders = Path(file).parents
    if any(folder.name in ("site-packages", "dist-packages") for folder in folders):
        return True
    return len(folders) > 1 and any(folders[1].glob(f"{package}-*.dist-info"))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions that it defines."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


def names_in(code: types.CodeType, *operations: str) -> set[str]:
    return {each.argval for each in _instructions(code) if each.opname.startswith(operations)}


def _imports(code: types.CodeType, shared: dict[str, Any]) -> Iterator[types.ModuleType]:
    """The user's modules that a function imports when it is called."""
    steps = [step for step in _instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(Exception):  # it may exist only where the workers are
                top = step.argval.partition(".")[0]
                spec = None if level.argval else importlib.util.find_spec(top)
                if not (spec and _is_installed(top, str(spec.origin))):
                    yield __import__(step.argval, shared, None, names.argval, level.argval)
