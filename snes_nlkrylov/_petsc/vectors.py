"""Vectors: fused dot products, layouts and locks."""

import ctypes
from collections.abc import Sequence
from ctypes import byref, c_int, c_void_p

import numpy as np
from petsc4py import PETSc

from .calls import Array, Int, call, constructor, free, get, has, ignoring_errors, pointer, variable

_COUNTERS = "petsc_allreduce_ct", "petsc_allreduce_ct_th"
_reduction_counters = [variable(ctypes.c_double, name) for name in _COUNTERS if has(name)]


def multi_dots(pairs: Sequence[tuple[PETSc.Vec, Sequence[PETSc.Vec]]], fused: bool) -> list[Array]:
    """For each (w, vectors) the products vᴴw; with `fused`, all in one reduction."""
    results = [np.zeros(len(vectors), PETSc.ScalarType) for _, vectors in pairs]
    calls = [
        (w, Int(len(vectors)), (c_void_p * len(vectors))(*[v.handle for v in vectors]), pointer(r))
        for (w, vectors), r in zip(pairs, results)
        if vectors
    ]
    for name in ("VecMDotBegin", "VecMDotEnd") if fused else ("VecMDot",):
        for arguments in calls:
            call(name, *arguments)
    return results


def log_reduction() -> None:
    """Count an MPI_Allreduce of ours in -log_view, as petsclog.h does for C code."""
    for counter in _reduction_counters:
        counter.value += 1


def is_ghosted(vec: PETSc.Vec) -> bool:
    with vec.localForm() as local:
        return local.handle not in (0, vec.handle)


def copy_layout(source: PETSc.Vec, targets: Sequence[PETSc.Vec]) -> None:
    """Hand on the DM and the local numbering, as VecDuplicate would."""
    for part in "DM", "LocalToGlobalMapping":
        if handle := get(f"VecGet{part}", c_void_p, source):
            for target in targets:
                call(f"VecSet{part}", target, c_void_p(handle))


def writable(array: Array) -> Array:
    """The same memory without NumPy's read-only flag, which MatCreateDense's binding refuses."""
    if array.flags.writeable or not array.size:
        return array if array.size else array.copy()
    memory = (ctypes.c_char * array.nbytes).from_address(array.ctypes.data)
    return np.frombuffer(memoryview(memory), array.dtype)


def read_locks(vec: PETSc.Vec) -> int:
    return get("VecLockGet", c_int, vec) if has("VecLockGet") else 0


def unlock(vec: PETSc.Vec) -> None:
    """Release the read locks that an exception in a callback left behind."""
    for _ in range(read_locks(vec)):
        call("VecLockReadPop", vec)


def fields_of_dm(dm: PETSc.DM) -> list[Array]:
    """This rank's global indices of each field. A shell with no fields of its own has none."""
    count, sets = Int(), ctypes.POINTER(c_void_p)()
    with ignoring_errors():
        call("DMCreateFieldDecomposition", dm, byref(count), None, byref(sets), None)
    fields = []
    for handle in map(c_void_p, sets[: count.value] if sets else []):
        fields.append(np.array(constructor("IS")(handle).getIndices(), int))
        call("ISDestroy", byref(handle))
    if sets:
        free(sets)
    return fields
