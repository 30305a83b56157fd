"""KSPs and PCs: sharing a PC, setting it up, and getting over its failure."""

from __future__ import annotations

import ctypes
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from .calls import (
    Int,
    call,
    get,
    has,
    silent_errors,
)

_ERR_ZERO_PIVOT = 71, 81
_FACTORS = "ilu", "icc", "lu", "cholesky"


def leave_pc_options_alone(ksp: PETSc.KSP) -> None:
    call("KSPSetSkipPCSetFromOptions", ksp, 1)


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


def set_up_pc(pc: PETSc.PC) -> bool:
    """False if the set-up met a zero pivot and raised on this rank."""
    # Outside a KSPSolve, -ksp_error_if_not_converged would fault the PC's short inner solves.
    call("PCSetErrorIfFailure", pc, 0)
    try:
        pc.setUp()
        call("PCSetUpOnBlocks", pc)
    except PETSc.Error as error:
        # Old dense factorisations raise where the sparse ones set a flag.
        if error.ierr in _ERR_ZERO_PIVOT:
            return False
        raise
    return True


def reuses(pc: PETSc.PC) -> bool:
    return bool(get("PCGetReusePreconditioner", c_int, pc))


def has_operators(pc: PETSc.PC) -> bool:
    return bool(get("PCGetOperatorsSet", c_int, pc, None))


def redundant_type(pc: PETSc.PC) -> str:
    """The type of a redundant PC's inner PC. Asking PETSc would create that too early."""
    return PETSc.Options(pc.getOptionsPrefix()).getString("redundant_pc_type", "lu")


def factor_size(pc: PETSc.PC) -> tuple[float, bool]:
    """The factors' entries a row, or 0 if they keep that to themselves; and if they are PETSc's."""
    if pc.getType() not in ("lu", "cholesky"):
        return 0.0, False
    factors = pc.getFactorMatrix()
    try:
        with silent_errors():
            entries = factors.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    except PETSc.Error:
        entries = 0.0
    return entries / max(factors.getSize()[0], 1), pc.getFactorSolverType() == "petsc"


def factors_in_place(pc: PETSc.PC) -> bool:
    return pc.getType() in _FACTORS and bool(get("PCFactorGetUseInPlace", c_int, pc))


def pc_failed_here(pc: PETSc.PC) -> bool:
    name = "PCGetFailedReasonRank" if has("PCGetFailedReasonRank") else "PCGetFailedReason"
    return bool(get(name, c_int, pc))


def clear_failure(pc: PETSc.PC | c_void_p) -> None:
    """ILU would keep a zero pivot's error for ever, however good the next matrix is."""
    kind = get("PCGetType", c_char_p, pc)
    call("PCSetFailedReason", pc, 0)
    if kind and kind.decode() in _FACTORS:
        call("MatFactorClearError", c_void_p(get("PCFactorGetMatrix", c_void_p, pc)))
    elif kind in (b"bjacobi", b"asm"):
        count, blocks = Int(), ctypes.POINTER(c_void_p)()
        getter = "PCASMGetSubKSP" if kind == b"asm" else "PCBJacobiGetSubKSP"
        call(getter, pc, byref(count), None, byref(blocks))
        for block in blocks[: count.value]:
            clear_failure(c_void_p(get("KSPGetPC", c_void_p, c_void_p(block))))
