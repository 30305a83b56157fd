"""Calling PETSc's C functions, with the scalar and index types of this build."""

import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_char_p, c_void_p, py_object
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[Any]
EPSILON = float(np.finfo(PETSc.RealType).eps)
#: Stands in for a divisor of zero. It is no subnormal number, as some processes flush those.
TINY = sys.float_info.min
#: PETSC_SQRT_MACHINE_EPSILON, to the digits that PETSc gives it.
ROOT_EPSILON = 1.490116119384766e-08 if EPSILON < 1e-10 else 3.45266983e-04
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)

# PyDLL, unlike CDLL, re-raises an exception that a Python callback left behind.
library = ctypes.PyDLL(PETSc.__file__)
_program = ctypes.CDLL(None)
Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real = np.ctypeslib.as_ctypes_type(PETSc.RealType)

#: The functions and variables that we use by name, and that every version has.
_IN_EVERY_VERSION = """
DMComputeVariableBounds DMCreateFieldDecomposition DMHasVariableBounds DMSNESGetFunction
DMSNESSetFunction ISDestroy KSPBuildResidualDefault KSPBuildSolutionDefault KSPConvergedDefault
KSPConvergedReasonViewFromOptions KSPCreate_PREONLY KSPGCRGetRestart KSPGMRESGetRestart
KSPGetConvergenceTest KSPGetResidualHistory KSPGetTotalIterations KSPMonitorCancel KSPMonitorSet
KSPRegister KSPSetPostSolve KSPSetPreSolve KSPSetSkipPCSetFromOptions KSPSetSupportedNorm KSPSetType
KSPSolve KSPViewFromOptions MatFactorClearError MatGetFactorAvailable MatGetNonzeroState
MatGetRowMaxAbs MatHasOperation MatMFFDSetBase MatMFFDSetFunction MatMFFDSetFunctionError
MatMFFDSetOptionsPrefix MatSNESMFGetSNES MatSetType PCASMGetSubKSP PCBJacobiGetSubKSP
PCCompositeGetNumberPC PCFactorGetUseInPlace PCGetFailedReason PCGetOperatorsSet
PCGetReusePreconditioner PCMGSetGalerkin PCMGSetResidual PCSetErrorIfFailure PCSetFailedReason
PCSetUp PCSetUpOnBlocks PCShellSetPostSolve PCShellSetPreSolve PetscCitationsList PetscError
PetscFunctionListFind_Private PetscFunctionListGet PetscLogEventDeactivate PetscObjectSetOptions
PetscObjectSetOptionsPrefix PetscOptionsCreate PetscOptionsDestroy PetscOptionsHasHelp
PetscOptionsInsertFile PetscOptionsPop PetscOptionsPush PetscOptionsUsed PetscPopErrorHandler
PetscPushErrorHandler PetscReturnErrorHandler PetscSegBufferGet PetscTrFree PetscTrMalloc
SNESComputeFunction SNESComputeFunctionDefaultNPC SNESComputeJacobianDefault
SNESComputeJacobianDefaultColor SNESConvergedDefault SNESConvergedSkip SNESCreate_NEWTONLS
SNESCreate_VINEWTONRSLS SNESGetCheckJacobianDomainError SNESGetConvergenceHistory SNESGetDM
SNESGetFunction SNESGetFunctionType SNESGetJacobian SNESGetLagJacobian SNESGetLagPreconditioner
SNESGetLineSearch SNESGetLinearSolveFailures SNESGetLinearSolveIterations
SNESGetNonlinearStepFailures SNESGetObjective SNESGetSolutionNorm SNESGetUpdateNorm
SNESLineSearchApply SNESLineSearchBTGetAlpha SNESLineSearchCreate_BT SNESLineSearchGetDamping
SNESLineSearchGetLambda SNESLineSearchGetNorms SNESLineSearchGetOrder SNESLineSearchGetPostCheck
SNESLineSearchGetPreCheck SNESLineSearchGetReason SNESLineSearchGetTolerances SNESLineSearchGetType
SNESLineSearchRegister SNESLineSearchReset SNESLineSearchSetDamping SNESLineSearchSetLambda
SNESLineSearchSetNorms SNESLineSearchSetReason SNESLineSearchSetType SNESLineSearchSetVIFunctions
SNESList SNESRegister SNESSetConvergenceTest SNESSetFunction SNESSetFunctionDomainError
SNESSetFunctionType SNESSetInitialFunction SNESSetJacobian SNESSetJacobianDomainError
SNESSetLagJacobian SNESSetType SNESSetUpMatrices SNESSetUpdate SNESTSFormFunction
SNESVIComputeInactiveSetFnorm SNESVIProjectOntoBounds SNESVISetComputeVariableBounds
SNESVISetVariableBounds TSGetTimeStep TSSetPreStep VecCopy VecDestroy VecGetDM
VecGetLocalToGlobalMapping VecMDot VecMDotBegin VecMDotEnd VecSetDM VecSetLocalToGlobalMapping
"""


def needed_names() -> list[str]:
    names = _IN_EVERY_VERSION.split()
    if has("PetscLogHandlerCreateLegacy"):
        names += "PetscLogHandlerDestroy", "PetscLogHandlerStart", "PetscLogHandlerStop"
    else:
        names += "PetscLogPLB", "PetscLogPLE", "PetscLogSet"
    names += [] if has("SNESLineSearchShellSetApply") else ["SNESLineSearchShellSetUserFunc"]
    return names + (["VecLockReadPop"] if has("VecLockGet") else [])


class UnknownPetsc(RuntimeError):
    """This PETSc lacks something that we rely on."""

    def __init__(self, finding: str) -> None:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        self.cause = f"this release of snes_nlkrylov does not know PETSc {version}: {finding}"
        super().__init__(
            f"{self.cause}. Upgrade snes_nlkrylov, or choose a solver of PETSc's, such as "
            "-snes_type newtonls or -ksp_type gmres"
        )

    @classmethod
    def shown_by(cls, error: Exception) -> "UnknownPetsc":
        return error if isinstance(error, cls) else cls(repr(error))


@functools.cache
def has(name: str) -> bool:
    return hasattr(library, name)


def call(name: str, *arguments: Any) -> None:
    pointers = [c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    if code := getattr(library, name)(*pointers):
        raise PETSc.Error(code)


def get(name: str, kind: Any, *arguments: Any, unwanted: int = 0) -> Any:
    """Call a getter. Its result follows the arguments, and some `unwanted` results may follow that.

    A zeroed int also serves a PetscBool, whose width depends on the version.
    """
    value = kind()
    if arguments and isinstance(arguments[0], PETSc.Object):
        arguments = c_void_p(arguments[0].handle), *arguments[1:]
    if code := getattr(library, name)(*arguments, byref(value), *[None] * unwanted):
        raise PETSc.Error(code)
    return value.value


@functools.cache
def constructor(kind: str) -> Callable[[Any], Any]:
    """The function of petsc4py's C interface that makes a Python object for a handle."""
    capsule, api = PETSc.__pyx_capi__[f"PyPetsc{kind}_New"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", api))
    unwrap = ctypes.PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.PYFUNCTYPE(py_object, c_void_p)(unwrap(capsule, name_of(capsule)))


def _home(name: str) -> Any:
    """An executable that names a variable or a function of PETSc's holds the live copy of it."""
    return _program if hasattr(_program, name) else library


def variable(kind: Any, name: str) -> Any:
    return kind.in_dll(_home(name), name)


@functools.cache
def address(name: str) -> int | None:
    """That of a function, as PETSc's own pointers to it hold it."""
    return ctypes.cast(getattr(_home(name), name, 0), c_void_p).value


def free(memory: Any) -> None:
    """PetscFree, which is a macro."""
    release = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p, ctypes.c_int, c_void_p, c_void_p)
    release(variable(c_void_p, "PetscTrFree").value)(memory, 0, None, None)


def pointer(array: Array) -> c_void_p:
    return c_void_p(array.ctypes.data)


@contextmanager
def ignoring_errors() -> Iterator[None]:
    """An error of PETSc's ends the block, and is neither printed nor raised."""
    call("PetscPushErrorHandler", library.PetscReturnErrorHandler, None)
    try:
        with suppress(PETSc.Error):
            yield
    finally:
        call("PetscPopErrorHandler")
