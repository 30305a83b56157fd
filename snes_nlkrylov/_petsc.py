"""What petsc4py lacks, reached through PETSc's C functions.

This is the only module that knows about PETSc versions. No private struct is read.
"""

from __future__ import annotations

import atexit
import ctypes
import functools
import mmap
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[Any]
EPSILON = float(np.finfo(PETSc.RealType).eps)
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)

Reason = PETSc.SNES.ConvergedReason
DIVERGED_NOT_FINITE: int = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or (
    Reason.DIVERGED_FNORM_NAN
)

# PyDLL, unlike CDLL, re-raises an exception that a Python callback left behind.
_library = ctypes.PyDLL(PETSc.__file__)
_Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Real = np.ctypeslib.as_ctypes_type(PETSc.RealType)
_ERR_ARG_WRONGSTATE, _ERR_NOT_CONVERGED = 73, 91
_ERR_ZERO_PIVOT = 71, 81
_LINE_SEARCH_FAILED_DOMAIN = 2
_FUNCTION_UNPRECONDITIONED, _FUNCTION_PRECONDITIONED = 0, 1


def _has(name: str) -> bool:
    return hasattr(_library, name)


def _status(name: str, *arguments: Any) -> int:
    pointers = (c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    return getattr(_library, name)(*pointers)


def _call(name: str, *arguments: Any) -> None:
    if code := _status(name, *arguments):
        raise PETSc.Error(code)


def _get(name: str, kind: Any, *arguments: Any) -> Any:
    """Call a getter. A zeroed int also serves a PetscBool, whose width depends on the version."""
    value = kind()
    _call(name, *arguments, byref(value))
    return value.value


def _variable(kind: Any, name: str) -> Any:
    """An executable that names a variable of PETSc's holds the live copy of it."""
    program = ctypes.CDLL(None)
    return kind.in_dll(program if hasattr(program, name) else _library, name)


def _pointer(array: Array) -> c_void_p:
    return c_void_p(array.ctypes.data)


@contextmanager
def _silent_errors() -> Iterator[None]:
    _call("PetscPushErrorHandler", _library.PetscReturnErrorHandler, None)
    try:
        yield
    finally:
        _call("PetscPopErrorHandler")


# Vectors


def multi_dots(pairs: Sequence[tuple[PETSc.Vec, Sequence[PETSc.Vec]]], fused: bool) -> list[Array]:
    """For each (w, vectors) the products vᴴw; with `fused`, all in one reduction."""
    results = [np.zeros(len(vectors), PETSc.ScalarType) for _, vectors in pairs]
    calls = [
        (
            w,
            _Int(len(vectors)),
            (c_void_p * len(vectors))(*[v.handle for v in vectors]),
            _pointer(r),
        )
        for (w, vectors), r in zip(pairs, results)
        if vectors
    ]
    for name in ("VecMDotBegin", "VecMDotEnd") if fused else ("VecMDot",):
        for arguments in calls:
            _call(name, *arguments)
    return results


_reduction_counters = [
    _variable(ctypes.c_double, name)
    for name in ("petsc_allreduce_ct", "petsc_allreduce_ct_th")
    if _has(name)
]


def log_reduction() -> None:
    """Count an MPI_Allreduce of ours in -log_view, as petsclog.h does for C code."""
    for counter in _reduction_counters:
        counter.value += 1


def is_ghosted(vec: PETSc.Vec) -> bool:
    local = c_void_p()
    _call("VecGhostGetLocalForm", vec, byref(local))
    ghosted = local.value not in (None, vec.handle)
    _call("VecGhostRestoreLocalForm", vec, byref(local))
    return ghosted


def copy_layout(source: PETSc.Vec, target: PETSc.Vec) -> None:
    """Hand on the DM and the local numbering, as VecDuplicate would."""
    if dm := _get("VecGetDM", c_void_p, source):
        _call("VecSetDM", target, c_void_p(dm))
    if mapping := _get("VecGetLocalToGlobalMapping", c_void_p, source):
        _call("VecSetLocalToGlobalMapping", target, c_void_p(mapping))


def writable(array: Array) -> Array:
    """The same memory without NumPy's read-only flag, which MatCreateDense's binding refuses."""
    if array.flags.writeable or not array.size:
        return array if array.size else array.copy()
    memory = (ctypes.c_char * array.nbytes).from_address(array.ctypes.data)
    return np.frombuffer(memoryview(memory), array.dtype)


def read_locks(vec: PETSc.Vec) -> int:
    return _get("VecLockGet", c_int, vec) if _has("VecLockGet") else 0


def unlock(vec: PETSc.Vec) -> None:
    """Release the read locks that an exception in a callback left behind."""
    for _ in range(read_locks(vec)):
        _call("VecLockReadPop", vec)


# Jacobians and linear solvers


def jacobian_of(snes: PETSc.SNES) -> tuple[PETSc.Mat, PETSc.Mat, bool]:
    """The operator, the preconditioning matrix, and whether a callback fills them."""
    callback = c_void_p()
    _call("SNESGetJacobian", snes, None, None, byref(callback), None)
    operator, matrix, _ = snes.getJacobian()
    return operator, matrix, bool(callback)


def set_up_matrices(snes: PETSc.SNES) -> None:
    """Create the matrices and, lacking a callback, fill them by differences as newtonls does."""
    _call("SNESSetUpMatrices", snes)
    _, matrix, has_callback = jacobian_of(snes)
    if not has_callback and matrix.getType() not in ("mffd", "shell", "python"):
        name = "SNESComputeJacobianDefault" + ("" if "dense" in matrix.getType() else "Color")
        _call("SNESSetJacobian", snes, None, None, getattr(_library, name), None)


def install_matrix_free_jacobian(snes: PETSc.SNES) -> None:
    """Do what -snes_mf does."""
    mat = c_void_p(_get("MatCreateSNESMF", c_void_p, snes))
    _call("MatMFFDSetOptionsPrefix", mat, (snes.getOptionsPrefix() or "").encode())
    _call("MatSetFromOptions", mat)
    _call("SNESSetJacobian", snes, mat, mat, _library.MatMFFDComputeJacobian, None)
    _call("MatDestroy", byref(mat))


def create_differenced_jacobian(snes: PETSc.SNES, x: PETSc.Vec, left_npc: bool) -> PETSc.Mat:
    """A MatMFFD of the SNES's residual that the SNES does not know about."""
    mat = PETSc.Mat().create(x.comm)
    mat.setSizes((x.getSizes(), x.getSizes()))
    mat.setType("mffd")
    mat.setUp()
    function = "SNESComputeFunctionDefaultNPC" if left_npc else "SNESComputeFunction"
    _call("MatMFFDSetFunction", mat, getattr(_library, function), snes)
    _call("MatMFFDSetOptionsPrefix", mat, (snes.getOptionsPrefix() or "").encode())
    mat.setFromOptions()
    return mat


def set_differencing_base(mat: PETSc.Mat, x: PETSc.Vec, f: PETSc.Vec) -> None:
    _call("MatMFFDSetBase", mat, x, f)


def application_sets_lag(snes: PETSc.SNES) -> bool:
    return any(
        _get(f"SNESGetLag{what}", _Int, snes) != 1 for what in ("Jacobian", "Preconditioner")
    )


def hermitian_flag(mat: PETSc.Mat) -> bool | None:
    known, value = mat.isHermitianKnown() if COMPLEX else mat.isSymmetricKnown()
    return value if known else None


def leave_pc_options_alone(ksp: PETSc.KSP) -> None:
    _call("KSPSetSkipPCSetFromOptions", ksp, 1)


def set_inactive_dm(ksp: PETSc.KSP, dm: PETSc.DM) -> None:
    ksp.setDM(dm)
    if hasattr(PETSc.KSP, "DMActive"):
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    else:
        ksp.setDMActive(False)


def is_fallback_pc(pc: PETSc.PC) -> bool:
    """Whether the PC's type may be what PETSc fills in when there is no matrix to look at."""
    fallback = "ilu" if pc.comm.size == 1 else "bjacobi"
    return pc.getType() is None or (pc.getType() == fallback and PETSc.Sys.getVersion() < (3, 21))


def set_up_ksp(ksp: PETSc.KSP) -> bool:
    """Set up a KSP and its PC. False if that met a zero pivot and raised on this rank."""
    try:
        ksp.setUp()
        ksp.setUpOnBlocks()
    except PETSc.Error as error:
        # Old dense factorisations raise where the sparse ones set a flag.
        if error.ierr in _ERR_ZERO_PIVOT:
            return False
        raise
    return True


def pc_failed_here(pc: PETSc.PC) -> bool:
    name = "PCGetFailedReasonRank" if _has("PCGetFailedReasonRank") else "PCGetFailedReason"
    return bool(_get(name, c_int, pc))


def clear_failure(pc: PETSc.PC | c_void_p) -> None:
    """ILU would keep a zero pivot's error for ever, however good the next matrix is."""
    kind = _get("PCGetType", c_char_p, pc)
    _call("PCSetFailedReason", pc, 0)
    if kind in (b"ilu", b"icc", b"lu", b"cholesky"):
        _call("MatFactorClearError", c_void_p(_get("PCFactorGetMatrix", c_void_p, pc)))
    elif kind in (b"bjacobi", b"asm"):
        count, blocks = _Int(), ctypes.POINTER(c_void_p)()
        getter = "PCASMGetSubKSP" if kind == b"asm" else "PCBJacobiGetSubKSP"
        _call(getter, pc, byref(count), None, byref(blocks))
        for block in blocks[: count.value]:
            clear_failure(c_void_p(_get("KSPGetPC", c_void_p, c_void_p(block))))


# The SNES


@contextmanager
def _lenient(snes: PETSc.SNES) -> Iterator[None]:
    """Suspend -snes_error_if_not_converged."""
    strict = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        snes.setErrorIfNotConverged(strict)


def set_reason(snes: PETSc.SNES, reason: int) -> None:
    """Recent setters raise on a strict SNES, even for 0. Raising is left to SNESSolve."""
    with _lenient(snes):
        snes.setConvergedReason(reason)


def has_left_npc(snes: PETSc.SNES) -> bool:
    return snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT


def use_preconditioned_function(snes: PETSc.SNES) -> bool:
    """Choose x - N(x) as the residual; False if the application asked for the other kind."""
    if _get("SNESGetFunctionType", c_int, snes) == _FUNCTION_UNPRECONDITIONED:
        return False
    _call("SNESSetFunctionType", snes, _FUNCTION_PRECONDITIONED)
    return True


def compute_preconditioned_function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    _call("SNESComputeFunctionDefaultNPC", snes, x, f)


def function_domain_error_here(snes: PETSc.SNES, x: PETSc.Vec, *scratch: PETSc.Vec) -> bool:
    """Whether the last residual call flagged a domain error. Collective; spoils two vectors."""
    if _has("SNESGetFunctionDomainError"):
        return bool(_get("SNESGetFunctionDomainError", c_int, snes))
    # The getter is gone, but a line search that meets an infinite residual reads the flag.
    f, step = scratch
    f.set(np.inf)
    step.zeroEntries()
    no_function = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)(lambda *_: 0)
    search = PETSc.SNESLineSearch().create(snes.comm)
    _call("SNESLineSearchSetSNES", search, snes)
    _call("SNESLineSearchSetFunction", search, no_function)
    with _lenient(snes):
        _call("SNESLineSearchApply", search, x, f, None, step)
    flagged = _get("SNESLineSearchGetReason", c_int, search) == _LINE_SEARCH_FAILED_DOMAIN
    search.destroy()
    return flagged


def checks_jacobian_domain(snes: PETSc.SNES) -> bool:
    return _has("SNESGetJacobianDomainError") and bool(
        _get("SNESGetCheckJacobianDomainError", c_int, snes)
    )


def jacobian_domain_error_here(snes: PETSc.SNES) -> bool:
    return bool(_get("SNESGetJacobianDomainError", c_int, snes))


@functools.cache
def program_links(function: str) -> bool:
    """Whether the running executable names a PETSc function, in C or Fortran. Linux only."""
    try:
        with open("/proc/self/exe", "rb") as file:
            image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):
        return False
    with image:
        return any(image.find(f"{n}\0".encode()) >= 0 for n in (function, f"{function.lower()}_"))


def has_bounds(snes: PETSc.SNES, scratch: PETSc.Vec) -> bool:
    """Whether the application set variable bounds. Spoils the SNES's function vector."""
    if _get("DMHasVariableBounds", c_int, snes.getDM()):
        return True
    if _has("SNESVIGetVariableBounds"):
        with _silent_errors():
            given = _status("SNESVIGetVariableBounds", snes, None, None) == 0
        return given or program_links("SNESVISetComputeVariableBounds")
    if not _has("SNESSolve_NEWTONLS") or has_left_npc(snes):
        return any(
            map(program_links, ("SNESVISetVariableBounds", "SNESVISetComputeVariableBounds"))
        )
    # Old versions have no getter. Newton's solver refuses bounds on its first line, and when
    # it is handed a NaN as the initial residual it returns before it calls the application.
    scratch.set(np.nan)
    _call("SNESSetInitialFunction", snes, scratch)
    with _silent_errors():
        code = _status("SNESSolve_NEWTONLS", snes)
    set_reason(snes, Reason.CONVERGED_ITERATING)
    if code not in (0, _ERR_NOT_CONVERGED, _ERR_ARG_WRONGSTATE):
        raise PETSc.Error(code)
    return code == _ERR_ARG_WRONGSTATE


class LineSearch:
    """The SNES's line search object."""

    #: PETSc's `bt` under another name, which tells "nobody chose" from "the user chose bt".
    UNCHOSEN = b"nlkrylov"

    def __init__(self, snes: PETSc.SNES) -> None:
        self._snes = snes
        self._handle = c_void_p(_get("SNESGetLineSearch", c_void_p, snes))

    def _type(self) -> bytes | None:
        return _get("SNESLineSearchGetType", c_char_p, self._handle)

    def mark_if_unchosen(self) -> None:
        if self._type() is None:
            _call("SNESLineSearchRegister", self.UNCHOSEN, _library.SNESLineSearchCreate_BT)
            _call("SNESLineSearchSetType", self._handle, self.UNCHOSEN)

    def is_customised(self) -> bool:
        checks = [c_void_p(), c_void_p()]
        _call("SNESLineSearchGetPreCheck", self._handle, byref(checks[0]), None)
        _call("SNESLineSearchGetPostCheck", self._handle, byref(checks[1]), None)
        damping = _get("SNESLineSearchGetDamping", _Real, self._handle)
        return any(checks) or damping != 1 or self._type() not in (None, self.UNCHOSEN)

    def needs_jacobian(self) -> bool:
        return self._type() in (self.UNCHOSEN, b"bt", b"nleqerr", b"ncglinear")

    def apply(self, x: PETSc.Vec, f: PETSc.Vec, norm: float, step: PETSc.Vec) -> float | None:
        """Move x along -step and update f. Returns the step length, or None on failure."""
        with _lenient(self._snes):
            _call("SNESLineSearchApply", self._handle, x, f, byref(_Real(norm)), step)
        # A search may end the solve when it fails, but the iteration has other steps to try.
        gave_up = self._snes.getConvergedReason() < 0
        set_reason(self._snes, Reason.CONVERGED_ITERATING)
        if gave_up or _get("SNESLineSearchGetReason", c_int, self._handle):
            return None
        return _get("SNESLineSearchGetLambda", _Real, self._handle)


# The process


@functools.cache
def cite(entry: str) -> None:
    """PetscCitationsRegister, which is an inline function."""
    text, citations = entry.encode(), _variable(c_void_p, "PetscCitationsList")
    buffer = _get("PetscSegBufferGet", c_void_p, citations, ctypes.c_size_t(len(text)))
    ctypes.memmove(buffer, text, len(text))


def is_embedded() -> bool:
    """Whether Python runs inside a C or Fortran program, and so has no script of its own."""
    return not sys.orig_argv


def original_exception(error: BaseException) -> BaseException:
    """Recent petsc4py wraps a callback's exception once for each C function that it crosses."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


def wants_help() -> bool:
    return bool(_get("PetscOptionsHasHelp", c_int, None))


# PETSc 3.18 destroys leftover objects after the interpreter has gone, and crashes on any of
# type "python". Raw handles are kept, since a reference would keep the objects alive.
_python_objects: dict[int, tuple[str, bytes]] = {}


def retire_at_exit(obj: PETSc.SNES | PETSc.Mat) -> None:
    is_snes = isinstance(obj, PETSc.SNES)
    _python_objects[obj.handle] = (
        ("SNESSetType", b"ksponly") if is_snes else ("MatSetType", b"shell")
    )


def forget(obj: PETSc.SNES | PETSc.Mat) -> None:
    _python_objects.pop(obj.handle, None)


@atexit.register
def _retire() -> None:
    while _python_objects and not PETSc.Sys.isFinalized():
        handle, (setter, harmless_type) = _python_objects.popitem()
        _call(setter, c_void_p(handle), harmless_type)
