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
)

_ERR_ZERO_PIVOT = 71, 81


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
    name = "PCGetFailedReasonRank" if has("PCGetFailedReasonRank") else "PCGetFailedReason"
    return bool(get(name, c_int, pc))


def clear_failure(pc: PETSc.PC | c_void_p) -> None:
    """ILU would keep a zero pivot's error for ever, however good the next matrix is."""
    kind = get("PCGetType", c_char_p, pc)
    call("PCSetFailedReason", pc, 0)
    if kind in (b"ilu", b"icc", b"lu", b"cholesky"):
        call("MatFactorClearError", c_void_p(get("PCFactorGetMatrix", c_void_p, pc)))
    elif kind in (b"bjacobi", b"asm"):
        count, blocks = Int(), ctypes.POINTER(c_void_p)()
        getter = "PCASMGetSubKSP" if kind == b"asm" else "PCBJacobiGetSubKSP"
        call(getter, pc, byref(count), None, byref(blocks))
        for block in blocks[: count.value]:
            clear_failure(c_void_p(get("KSPGetPC", c_void_p, c_void_p(block))))
