"""The SNES's matrices, and differenced products."""

from __future__ import annotations

from ctypes import byref, c_int, c_int64, c_void_p

from petsc4py import PETSc

from .calls import (
    COMPLEX,
    Int,
    Real,
    call,
    get,
    library,
)

#: Matrix and PC types whose work is code of the application.
SHELLS = "shell", "python"
#: Matrix types with no entries.
MATRIX_FREE = "mffd", *SHELLS


def jacobian_of(snes: PETSc.SNES) -> tuple[PETSc.Mat, PETSc.Mat, bool]:
    """The operator, the preconditioning matrix, and whether a callback fills them."""
    callback = c_void_p()
    call("SNESGetJacobian", snes, None, None, byref(callback), None)
    operator, matrix, _ = snes.getJacobian()
    return operator, matrix, bool(callback)


def set_up_matrices(snes: PETSc.SNES) -> None:
    """Create the matrices and, lacking a callback, fill them by differences as newtonls does."""
    call("SNESSetUpMatrices", snes)
    _, matrix, has_callback = jacobian_of(snes)
    if not has_callback and matrix.getType() not in MATRIX_FREE:
        name = "SNESComputeJacobianDefault" + ("" if "dense" in matrix.getType() else "Color")
        call("SNESSetJacobian", snes, None, None, getattr(library, name), None)


def install_matrix_free_jacobian(snes: PETSc.SNES) -> None:
    """Do what -snes_mf does."""
    mat = c_void_p(get("MatCreateSNESMF", c_void_p, snes))
    call("MatMFFDSetOptionsPrefix", mat, (snes.getOptionsPrefix() or "").encode())
    call("MatSetFromOptions", mat)
    call("SNESSetJacobian", snes, mat, mat, library.MatMFFDComputeJacobian, None)
    call("MatDestroy", byref(mat))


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


def is_matrix_free_by_option(snes: PETSc.SNES) -> bool:
    """Whether its MatMFFD, if any, is the SNES's making and not the application's."""
    flags = c_int(), c_int()
    call("SNESGetUseMatrixFree", snes, *map(byref, flags))
    return any(flags)


def application_sets_lag(snes: PETSc.SNES) -> bool:
    return any(get(f"SNESGetLag{what}", Int, snes) != 1 for what in ("Jacobian", "Preconditioner"))


def nonzero_state(mat: PETSc.Mat) -> int:
    return get("MatGetNonzeroState", c_int64, mat)


def hermitian_flag(mat: PETSc.Mat) -> bool | None:
    known, value = mat.isHermitianKnown() if COMPLEX else mat.isSymmetricKnown()
    return value if known else None
