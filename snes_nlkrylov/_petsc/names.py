"""The functions and variables of PETSc's that we use by name, and the check of this PETSc.

It is made at the start, since a solve that has begun cannot be handed back to Newton.
"""

from __future__ import annotations

from .callbacks import without_traps
from .calls import UnknownPetsc, has

_IN_EVERY_VERSION = """
DMComputeVariableBounds DMCreateFieldDecomposition DMHasVariableBounds DMSNESGetFunction
DMSNESSetFunction ISDestroy ISGetIndices ISGetLocalSize ISRestoreIndices KSPConvergedDefault
KSPConvergedReasonViewFromOptions KSPCreate_PREONLY KSPGCRGetRestart KSPGMRESGetRestart
KSPGetConvergenceTest KSPGetPC KSPGetResidualHistory KSPGetTotalIterations KSPMonitorCancel
KSPMonitorSet KSPRegister KSPSetPostSolve KSPSetPreSolve KSPSetSkipPCSetFromOptions
KSPSetSupportedNorm KSPSetType KSPSolve KSPViewFromOptions MatFactorClearError MatGetNonzeroState
MatGetRowMaxAbs MatHasOperation MatMFFDSetBase MatMFFDSetFunction MatMFFDSetFunctionError
MatMFFDSetOptionsPrefix MatSetType PCASMGetSubKSP PCApply PCBJacobiGetSubKSP
PCCompositeGetNumberPC PCCompositeGetPC
PCFactorGetMatSolverType PCFactorGetMatrix PCFactorGetUseInPlace PCFieldSplitGetSubKSP
PCGetFailedReason PCGetOperators PCGetOperatorsSet PCGetReusePreconditioner PCGetType PCMGGetLevels
PCMGGetSmoother PCMGSetGalerkin PCMGSetResidual PCReset PCSetErrorIfFailure PCSetFailedReason
PCSetOperators PCSetReusePreconditioner PCSetUp PCSetUpOnBlocks PCShellSetPostSolve
PCShellSetPreSolve PetscCitationsList PetscError PetscFunctionListFind_Private PetscFunctionListGet
PetscLogEventDeactivate PetscObjectDereference PetscObjectReference PetscObjectSetOptions
PetscOptionsCreate PetscOptionsDestroy PetscOptionsHasHelp PetscOptionsUsed PetscPopErrorHandler
PetscPushErrorHandler PetscReturnErrorHandler PetscSegBufferGet PetscTrFree PetscTrMalloc
SNESComputeFunction SNESComputeFunctionDefaultNPC SNESComputeJacobianDefault
SNESComputeJacobianDefaultColor SNESConvergedDefault SNESConvergedSkip SNESCreate_NEWTONLS
SNESCreate_VINEWTONRSLS SNESDestroy SNESGetCheckJacobianDomainError SNESGetConvergenceHistory
SNESGetDM SNESGetFunction SNESGetFunctionType SNESGetJacobian SNESGetLagJacobian
SNESGetLagPreconditioner SNESGetLineSearch SNESGetLinearSolveFailures SNESGetLinearSolveIterations
SNESGetNonlinearStepFailures SNESGetObjective SNESGetSolutionNorm SNESGetUpdateNorm
SNESLineSearchApply SNESLineSearchBTGetAlpha SNESLineSearchCreate_BT SNESLineSearchGetDamping
SNESLineSearchGetLambda SNESLineSearchGetNorms SNESLineSearchGetOrder SNESLineSearchGetPostCheck
SNESLineSearchGetPreCheck SNESLineSearchGetReason SNESLineSearchGetTolerances SNESLineSearchGetType
SNESLineSearchRegister SNESLineSearchReset SNESLineSearchSetDamping SNESLineSearchSetLambda
SNESLineSearchSetNorms SNESLineSearchSetReason SNESLineSearchSetType SNESLineSearchSetVIFunctions
SNESList SNESRegister SNESReset SNESSetConvergenceTest SNESSetFromOptions SNESSetFunction
SNESSetFunctionDomainError SNESSetFunctionType SNESSetInitialFunction SNESSetJacobian
SNESSetJacobianDomainError SNESSetLagJacobian SNESSetType SNESSetUpMatrices SNESSetUpdate SNESSolve
SNESTSFormFunction SNESVIComputeInactiveSetFnorm SNESVIProjectOntoBounds
SNESVISetComputeVariableBounds SNESVISetVariableBounds SNESView TSGetTimeStep TSSetPreStep VecCopy
VecDestroy VecGetDM VecGetLocalSize VecGetLocalToGlobalMapping VecGhostGetLocalForm
VecGhostRestoreLocalForm VecMDot VecMDotBegin VecMDotEnd VecSetDM VecSetLocalToGlobalMapping
"""
#: A PETSc that has the first name needs the second group, and any other the third.
_BY_VERSION = (
    (
        "PetscLogHandlerCreateLegacy",
        "PetscLogHandlerDestroy PetscLogHandlerStart PetscLogHandlerStop",
        "PetscLogPLB PetscLogPLE PetscLogSet",
    ),
    ("SNESLineSearchShellSetApply", "", "SNESLineSearchShellSetUserFunc"),
    ("VecLockGet", "VecLockReadPop", ""),
)


def needed_names() -> list[str]:
    groups = (present if has(name) else absent for name, present, absent in _BY_VERSION)
    return " ".join([_IN_EVERY_VERSION, *groups]).split()


def check_petsc() -> None:
    """Raise an exception unless it has every name and every field that a solve may need."""
    if missing := [name for name in needed_names() if not has(name)]:
        raise UnknownPetsc(f"it lacks {', '.join(missing)}")
    # Any other module may look its functions up when it is imported.
    from .layout import layout

    without_traps(layout)
