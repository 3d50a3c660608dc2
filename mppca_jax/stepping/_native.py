"""A rollout as one operation, which is native code on a CPU and XLA's loop anywhere else."""

import dataclasses
import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from ..compilation import kept
from ..tracing import NATIVE_PRIMITIVE
from . import _kernel, _llvm
from ._instructions import LackingError
from ._loop import Loop


@dataclasses.dataclass(frozen=True)
class _Program:
    """Its name is a digest of its code, constants and all, and so tells programs apart."""

    name: str
    kernel: str = dataclasses.field(repr=False, compare=False)
    loop: Loop = dataclasses.field(repr=False, compare=False)


def run(loop: Loop, inputs: Array, tables: list[Array]) -> list[Array]:
    arrays = [inputs, *tables]
    # Under a mesh each device has a share of the samples, and of the cores.
    on_mesh = any(not jax.typeof(array).sharding.mesh.empty for array in arrays)
    if jax.default_backend() != "cpu" or on_mesh or not inputs.size or not loop.records:
        return loop.with_xla(*arrays)
    try:
        kernel = _kernel.source(loop, [table.shape[1] for table in tables])
    except LackingError:
        return loop.with_xla(*arrays)
    types = [str(record[0].dtype) for record in loop.records]
    name = f"mppca_rollout_{hashlib.sha256(f'{kernel}{types}'.encode()).hexdigest()[:32]}"
    return _differentiable(arrays, program=_Program(name, kernel, loop))


@eqx.filter_custom_jvp
def _differentiable(arrays: list[Array], *, program: _Program) -> list[Array]:
    @custom_vmap
    def call(*arrays: Array) -> list[Array]:
        return _rollout.bind(*arrays, program=program)

    @call.def_vmap
    def as_more_samples(size: int, batched: Any, *arrays: Array) -> tuple[list[Array], list[bool]]:
        whole = [
            array if mapped else jnp.broadcast_to(array, (size, *array.shape))
            for array, mapped in zip(arrays, batched, strict=True)
        ]
        paths = call(*(array.reshape(-1, *array.shape[2:]) for array in whole))
        paths = [path.reshape(*whole[0].shape[:2], *path.shape[1:]) for path in paths]
        return paths, [True] * len(paths)

    return call(*arrays)


@_differentiable.def_jvp
def _differentiate(primals: Any, tangents: Any, *, program: _Program) -> Any:
    return eqx.filter_jvp(lambda arrays: program.loop.with_xla(*arrays), primals, tangents)


_rollout = Primitive(NATIVE_PRIMITIVE)
_rollout.multiple_results = True


@_rollout.def_abstract_eval
def _shapes(inputs: Any, *_tables: Any, program: _Program) -> list[Any]:
    return [
        inputs.update(
            shape=(*inputs.shape[:2], len(record)), dtype=record[0].dtype, weak_type=False
        )
        for record in program.loop.records
    ]


@kept(32)
def _compiled(program: _Program) -> Any:
    return jax.jit(functools.partial(_rollout.bind, program=program))


@_rollout.def_impl
def _at_once(*arrays: Array, program: _Program) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(program)(*arrays)


def _with_xla(context: Any, *arrays: Any, program: _Program) -> Any:
    return mlir.lower_fun(program.loop.with_xla, multiple_results=True)(context, *arrays)


def _on_cpu(context: Any, *arrays: Any, program: _Program) -> Any:
    work = program.kernel.count("\n") * program.loop.substeps
    # An exported program must run in a process that has none of this code.
    exported = context.module_context.lowering_parameters.for_export
    if exported or not _llvm.register(program.name, program.kernel, work):
        return _with_xla(context, *arrays, program=program)
    return jax.ffi.ffi_lowering(program.name)(context, *arrays)


mlir.register_lowering(_rollout, _with_xla)
mlir.register_lowering(_rollout, _on_cpu, platform="cpu")
