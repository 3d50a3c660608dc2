"""The compiled steps of one kind of run: from memory, from disk, or made several at a time."""

import contextlib
import functools
import pickle
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _checks, _machine
from . import _disk
from ._bounded import bounded_jit
from ._memory import kept

# Together these halve the time that a CPU takes to compile. An XLA that lacks one goes without it.
QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# The marks of ELF, Mach-O and COFF. A CPU's program that came from JAX's own cache is serialised
# without its machine code, and would load and then fail to run.
_MACHINE_CODE = (b"\x7fELF\x02\x01\x01", b"__text\0\0", b".text\0\0\0")
# Under these settings a function must go through `jit`.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")


class Function(NamedTuple):
    """A function of our own, and how to compile it.

    Attributes:
        heavy: it takes enough of a run's time to be worth optimising.
        donates: it may overwrite its first argument.
        elementwise: it needs XLA's newer emitters, which compile slower and run twice as fast.
    """

    call: Callable[..., Any]
    heavy: bool = False
    donates: bool = False
    elementwise: bool = False


def plainly(function: Function, first: Any, *rest: Any) -> Any:
    """Through `jit`, for a run that holds the user's code or is not on the default device."""
    return _jitted(function)(first, *rest)


@functools.cache
def _jitted(function: Function) -> Callable[..., Any]:
    return bounded_jit(function.call, donates=function.donates)


class Programs:
    """Calls functions on one device and under one set of JAX's settings.

    Args:
        stored: their code is all ours, so they are kept on disk.
    """

    def __init__(self, device: Any, stored: bool = True) -> None:
        self._device, self._stored = device, stored
        self._known: dict[Any, Future] = {}
        self.prepared: set[Any] = set()

    def has(self, function: Function, *arguments: Any) -> bool:
        leaves, structure = jax.tree.flatten(arguments)
        return (function, structure, tuple(map(_kind, leaves))) in self._known

    def prepare(self, function: Function, *arguments: Any) -> None:
        """Start to load or compile, while the caller goes on. Shapes may stand for arrays."""
        self._started(function, arguments)

    def __call__(self, function: Function, *arguments: Any) -> Any:
        signature, future, arrays = self._started(function, arguments)
        if future.exception():  # a stored step that does not load
            future = self._known[signature] = self._compiling(*signature)
        return future.result()(*arrays)

    def placed(self, array: Any) -> Any:
        """A cost may answer from another device."""
        elsewhere = isinstance(array, jax.Array) and array.devices() != {self._device}
        return np.asarray(array) if elsewhere else array

    def _started(self, function: Function, arguments: tuple[Any, ...]) -> tuple[Any, Future, list]:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple(map(_kind, leaves))
        if (future := self._known.get(signature := (function, structure, kinds))) is None:
            if (content := _disk.read(self._path(*signature))) is None:
                future = self._compiling(*signature)
            else:
                future = _meanwhile(_loaded, content, self._device)
            self._known[signature] = future
        arrays = [leaf for leaf, kind in zip(leaves, kinds, strict=True) if type(kind) is tuple]
        return signature, future, arrays

    def _path(self, function: Function, structure: Any, kinds: tuple[Any, ...]) -> Path | None:
        if not self._stored:
            return None
        device, name = self._device, function.call.__name__
        where = device.id, device.device_kind, device.client.platform_version
        return _disk.path_of(repr((name, structure, kinds, where, _settings())))

    def _compiling(self, function: Function, structure: Any, kinds: tuple[Any, ...]) -> Future:
        def flat(*arrays: Any) -> Any:
            given = iter(arrays)
            leaves = [next(given) if isinstance(kind, tuple) else kind for kind in kinds]
            return function.call(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.call.__name__
        arrays = (kind for kind in kinds if isinstance(kind, tuple))
        shapes = [jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2]) for kind in arrays]
        donated = range(structure.children()[0].num_leaves if function.donates else 0)
        lowered = jax.jit(flat, donate_argnums=tuple(donated)).lower(*shapes)
        path, on_cpu = self._path(function, structure, kinds), self._device.platform == "cpu"
        return _meanwhile(_compiled, lowered, _options(function) if on_cpu else {}, path, on_cpu)


def _kind(leaf: Any) -> Any:
    """An array as a tuple, which no leaf is; anything else as it is."""
    like = getattr(leaf, "aval", leaf)  # whose attributes are several times as quick to read
    if hasattr(like, "shape"):
        return like.shape, like.dtype, getattr(like, "weak_type", False)
    return leaf


def programs_for(tree: Any) -> Programs | None:
    """The programs for a run of this method, key and start; or None if it must go through `jit`."""
    device = _device_of(tree)
    return _programs(device, _settings()) if device and _is_ours(jax.tree.structure(tree)) else None


def call_ours(function: Function, *arguments: Any) -> Any:
    """Call a function of our own, compiled quickly and kept on disk where that is possible."""
    return (programs_for(arguments) or plainly)(function, *arguments)


def call_theirs(function: Function, *arguments: Any) -> Any:
    """Call a function that may hold the user's code, compiled quickly where that is possible."""
    if (device := _device_of(arguments)) is None:
        return plainly(function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    signature = function, structure, tuple(map(_kind, leaves)), _settings()
    return _program_of_theirs(device, signature)(function, *arguments)


@kept(64)
def _program_of_theirs(device: Any, _signature: Any) -> Programs:
    return Programs(device, stored=False)


def _device_of(tree: Any) -> Any:
    """The default device, if all of the arrays are there and no trace or debugging is under way."""
    settings = jax.config.values
    if _checks.is_tracing() or any(settings.get(name) for name in _DEBUGGING):
        return None
    (device,) = jax.device_put(np.float32(0)).devices()
    if any(
        leaf.devices() != {device} for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)
    ):
        return None
    return device


def _settings() -> str:
    idle, values = ("_cache", "_log_", "logging", "default_device"), jax.config.values
    return repr(
        sorted(item for item in values.items() if not any(word in item[0] for word in idle))
    )


def _is_ours(structure: Any) -> bool:
    kind = (structure.node_data() or [tuple])[0]
    known = kind in (tuple, type(None)) or kind.__module__.startswith("mppca_jax.")
    return known and all(map(_is_ours, structure.children()))


@kept(None)
def _programs(device: Any, _settings: str) -> Programs:
    return Programs(device)


def _options(function: Function) -> dict[str, Any]:
    optimised = function.heavy and not jax.config.values["jax_disable_most_optimizations"]
    quick = {
        name: value
        for name, value in QUICK_OPTIONS.items()
        if not (optimised and function.elementwise and "emitters" in name)
    }
    return quick | {
        "xla_backend_optimization_level": 2 * optimised,
        "xla_cpu_parallel_codegen_split_count": min(_machine.count_cores(), 8),
    }


def _meanwhile(function: Callable[..., Any], *arguments: Any) -> Future:
    def work(x64: bool) -> Any:
        with jax.enable_x64(x64):  # which is set for each thread
            return function(*arguments)

    thread = ThreadPoolExecutor(1)
    future = thread.submit(work, jax.config.values["jax_enable_x64"])
    thread.shutdown(wait=False)
    return future


def _compiled(lowered: Any, options: dict[str, Any], path: Path | None, on_cpu: bool) -> Any:
    from jax.experimental import serialize_executable

    try:
        compiled = lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compiled(lowered, known, path, on_cpu)
    if path is not None:
        with contextlib.suppress(Exception):  # not every backend can store its programs
            code, given, returned = serialize_executable.serialize(compiled)
            # Equinox's modules survive pickling, and their structures do not.
            example = jax.tree.unflatten(returned, [0] * returned.num_leaves)
            if not on_cpu or any(mark in code for mark in _MACHINE_CODE):
                _disk.write(path, pickle.dumps((code, given, example)))
    return compiled


def _loaded(content: bytes, device: Any) -> Any:
    from jax.experimental import serialize_executable

    code, given, example = pickle.loads(content)
    if b"lapack_" in code:
        # JAX finds LAPACK's routines only when it lowers one. Until then a call would crash.
        jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(
            lowering_platforms=("cpu",)
        )
    return serialize_executable.deserialize_and_load(
        code, given, jax.tree.structure(example), backend=device.client, execution_devices=[device]
    )
