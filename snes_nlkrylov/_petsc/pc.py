"""KSPs and PCs: sharing a PC, setting it up, and getting over its failure."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .calls import Int, call, constructor, get, has, ignoring_errors
from .layout import layout
from .matrices import SHELLS

#: Old dense factorisations raise these where the sparse ones set a flag.
ZERO_PIVOT = 71, 81
_FACTORS = "ilu", "icc", "lu", "cholesky"
_MAY_HOLD_SHELLS = *SHELLS, "composite", "ksp", "mg", "mat"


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
        if error.ierr in ZERO_PIVOT:
            return False
        raise
    return True


@contextmanager
def lent_pc(ksp: PETSc.KSP, pc: PETSc.PC) -> Iterator[None]:
    """Meanwhile the KSP has this PC, with its operators."""
    own = ksp.getPC()
    ksp.setPC(pc)
    try:
        yield
    finally:
        ksp.setPC(own)


def set_finest_matrix(pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Give multigrid's finest level this matrix."""
    finest = pc.getMGLevels() - 1
    # Through its KSP, a Chebyshev smoother would estimate its eigenvalues again.
    pc.getMGSmoother(finest).getPC().setOperators(matrix, matrix)
    call("PCMGSetResidual", pc, Int(finest), None, matrix)


def smooth_with_matrix(pc: PETSc.PC) -> bool:
    """Have multigrid smooth with its matrix from now on. False if it has not used its operator."""
    operator, matrix = pc.getOperators()
    if pc.getType() not in ("mg", "gamg") or _parts(pc)[-1].getOperators() != (operator, matrix):
        return False
    pc.setUseAmat(False)
    set_finest_matrix(pc, matrix)
    return True


def reuses(pc: PETSc.PC) -> bool:
    return bool(get("PCGetReusePreconditioner", c_int, pc))


def set_reuse(pc: PETSc.PC, reuse: bool) -> None:
    """Set the flag also in the parts that get a copy of it.

    Block Jacobi and a composite PC copy it as they are applied, but not when transposed. From
    PETSc 3.26 on, KSPSolve sets the blocks up before that.
    """
    pc.setReusePreconditioner(reuse)
    if pc.getType() in ("mg", "gamg") and is_set_up(pc):
        set_reuse(pc.getMGSmoother(pc.getMGLevels() - 1).getPC(), reuse)
    for part in _parts(pc) if pc.getType() in ("bjacobi", "composite") else ():
        set_reuse(part, reuse)


def may_call_application(operator: PETSc.Mat, pc: PETSc.PC) -> bool:
    """Whether a product or the PC may run code of the application's."""
    return operator.getType() in (*SHELLS, "composite") or pc.getType() in _MAY_HOLD_SHELLS


def is_set_up(pc: PETSc.PC) -> bool:
    """False after a reset or a change of its type."""
    return bool(layout().is_set_up.read(pc))


def set_up_state(pc: PETSc.PC) -> int:
    """The state of its matrix at its last set-up. It is -1 once it has been given another."""
    return layout().set_up_state.read(pc)


def has_hooks(pc: PETSc.PC) -> bool:
    """Whether it changes the system before a solve, or the solution after it."""
    if pc.getType() == "python":
        return any(hasattr(pc.getPythonContext(), f"{when}Solve") for when in ("pre", "post"))
    return any(field.read(pc) for field in layout().pc_hooks)


@contextmanager
def without_hooks(pc: PETSc.PC) -> Iterator[None]:
    """For a solve inside a KSPSolve that has run those hooks already."""
    pre, post = layout().pc_hooks
    with pre.replaced(pc, None), post.replaced(pc, None):
        yield


def redundant_type(pc: PETSc.PC) -> str:
    """The type of a redundant PC's inner PC. Asking PETSc would create that too early."""
    return PETSc.Options(pc.getOptionsPrefix()).getString("redundant_pc_type", "lu")


def entries_a_row(mat: PETSc.Mat) -> float:
    """0 if the matrix keeps that to itself."""
    with ignoring_errors():
        return mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / max(mat.getSize()[0], 1)
    return 0.0


def factor_size(pc: PETSc.PC) -> tuple[float, bool]:
    """The factors' entries a row, or 0; and whether they are PETSc's own."""
    if pc.getType() not in ("lu", "cholesky"):
        return 0.0, False
    return entries_a_row(pc.getFactorMatrix()), pc.getFactorSolverType() == "petsc"


def factors_in_place(pc: PETSc.PC) -> bool:
    return pc.getType() in _FACTORS and bool(get("PCFactorGetUseInPlace", c_int, pc))


def get_over_failure(pc: PETSc.PC) -> bool:
    """Whether its set-up has failed on this rank. Leaves it fit for the next matrix."""
    has_failed = has_failed_here(pc)
    if get("PCGetOperatorsSet", c_int, pc, None):
        _clear_failure(pc)
        pc.getOperators()[1].stateIncrease()
    return has_failed


def _clear_failure(pc: PETSc.PC) -> None:
    """ILU would keep a zero pivot's error for ever, however good the next matrix is."""
    has_failed = has_failed_here(pc)
    call("PCSetFailedReason", pc, 0)
    for part in _parts(pc):
        _clear_failure(part)
    if pc.getType() not in _FACTORS:
        return
    with ignoring_errors():  # It may never have been set up.
        if pc.getFactorSolverType() == "petsc":
            if factors := pc.getFactorMatrix():
                call("MatFactorClearError", factors)
        elif has_failed:
            # MUMPS never factors again after a failure, which it reports on every rank.
            matrices = pc.getOperators()
            pc.reset()
            pc.setOperators(*matrices)


def has_failed_here(pc: PETSc.PC) -> bool:
    name = "PCGetFailedReasonRank" if has("PCGetFailedReasonRank") else "PCGetFailedReason"
    return bool(get(name, c_int, pc))


def block_types(pc: PETSc.PC) -> set[str]:
    """Those of this rank's blocks, for a PC that is set up."""
    return {block.getType() or "" for block in _parts(pc)}


def _parts(pc: PETSc.PC) -> list[PETSc.PC]:
    """The PCs of the blocks, splits or levels. Some types have none until they are set up."""
    kind, solvers = pc.getType(), []
    with ignoring_errors():
        if kind == "composite":
            return [pc.getCompositePC(i) for i in range(get("PCCompositeGetNumberPC", Int, pc))]
        if kind in ("mg", "gamg"):
            solvers = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
        elif kind == "fieldsplit":
            solvers = pc.getFieldSplitSubKSP()
        elif kind in ("bjacobi", "asm"):
            count, handles = Int(), ctypes.POINTER(c_void_p)()
            name = "PCASMGetSubKSP" if kind == "asm" else "PCBJacobiGetSubKSP"
            call(name, pc, byref(count), None, byref(handles))
            solvers = list(map(constructor("KSP"), handles[: count.value] if handles else []))
    return [ksp.getPC() for ksp in solvers if ksp]


def follow_solution(pc: PETSc.PC, x: PETSc.Vec) -> None:
    """A quasi-Newton PC learns from the iterates."""
    if pc.getType() == "lmvm" and has("PCLMVMSetUpdateVec"):
        call("PCLMVMSetUpdateVec", pc, x)
