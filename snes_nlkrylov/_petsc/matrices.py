"""The SNES's matrices, and differenced products."""

from contextlib import AbstractContextManager
from ctypes import c_int, c_int64, c_void_p

from petsc4py import PETSc

from .calls import COMPLEX, Int, Real, call, get, ignoring_errors, library
from .layout import layout
from .process import forget, retire_at_exit

#: Matrix and PC types whose work is code of the application.
SHELLS = "shell", "python"
#: Matrix types with no entries.
MATRIX_FREE = "mffd", *SHELLS
_MATOP_MULT = 3
_LAGS = "SNESGetLagJacobian", "SNESGetLagPreconditioner"


class Shell:
    """The context of a Python Mat of ours. A subclass supplies `mult`."""

    create = staticmethod(retire_at_exit)
    destroy = staticmethod(forget)


def jacobian_of(snes: PETSc.SNES) -> tuple[PETSc.Mat, PETSc.Mat, bool]:
    """The operator, the preconditioning matrix, and whether a callback fills them."""
    operator, matrix, _ = snes.getJacobian()
    return operator, matrix, bool(get("SNESGetJacobian", c_void_p, snes, None, None, unwanted=1))


def set_up_matrices(snes: PETSc.SNES) -> None:
    """Create the matrices and, lacking a callback, fill them by differences as newtonls does."""
    call("SNESSetUpMatrices", snes)
    _, matrix, has_callback = jacobian_of(snes)
    if not has_callback and matrix.getType() not in MATRIX_FREE:
        name = "SNESComputeJacobianDefault" + ("" if "dense" in matrix.getType() else "Color")
        call("SNESSetJacobian", snes, None, None, getattr(library, name), None)


def create_differenced_jacobian(snes: PETSc.SNES, x: PETSc.Vec, left_npc: bool) -> PETSc.Mat:
    """A MatMFFD of the SNES's residual that the SNES does not know about."""
    mat = PETSc.Mat().create(x.comm)
    mat.setSizes((x.getSizes(), x.getSizes()))
    mat.setType("mffd")
    mat.setUp()
    function = "SNESComputeFunctionDefaultNPC" if left_npc else "SNESComputeFunction"
    call("MatMFFDSetFunction", mat, getattr(library, function), snes)
    call("MatMFFDSetOptionsPrefix", mat, (snes.getOptionsPrefix() or "").encode())
    mat.setFromOptions()
    return mat


def set_differencing_base(mat: PETSc.Mat, x: PETSc.Vec, f: PETSc.Vec) -> None:
    call("MatMFFDSetBase", mat, x, f)


def set_differencing_error(mat: PETSc.Mat, error: float) -> None:
    call("MatMFFDSetFunctionError", mat, Real(error))


def application_sets_lag(snes: PETSc.SNES) -> bool:
    return any(get(name, Int, snes) != 1 for name in _LAGS)


def follows_solution(snes: PETSc.SNES) -> bool:
    """Whether the operator is differenced at the SNES's iterate with no call of the callback."""
    operator = snes.getJacobian()[0]
    is_differenced = operator.getType() == "mffd"
    return is_differenced and get("MatSNESMFGetSNES", c_void_p, operator) == snes.handle


def nonzero_state(mat: PETSc.Mat) -> int:
    return get("MatGetNonzeroState", c_int64, mat)


def can_multiply(mat: PETSc.Mat) -> bool:
    if mat.getType() == "python":
        return hasattr(mat.getPythonContext(), "mult")
    return mat.isAssembled() and bool(get("MatHasOperation", c_int, mat, _MATOP_MULT))


def has_row_sizes(mat: PETSc.Mat, scratch: PETSc.Vec) -> bool:
    """Whether the type of matrix supports `row_sizes`."""
    if mat.getType().endswith(("aij", "dense")) and not mat.getType().endswith("kaij"):
        with ignoring_errors():
            call("MatGetRowMaxAbs", mat, scratch, None)
            return True
    return False


def row_sizes(mat: PETSc.Mat, out: PETSc.Vec) -> None:
    call("MatGetRowMaxAbs", mat, out, None)
    out.stateIncrease()


def lent_operator(snes: PETSc.SNES, operator: PETSc.Mat) -> AbstractContextManager[None]:
    """Meanwhile a line search finds this Jacobian. SNESSetJacobian could not be undone."""
    return layout().operator.replaced(snes, operator.handle)


def hermitian_flag(mat: PETSc.Mat) -> bool | None:
    known, value = mat.isHermitianKnown() if COMPLEX else mat.isSymmetricKnown()
    return value if known else None
