"""Why a loop has ended, and what that means to the user: a PETSc reason, the cause, and advice."""

from enum import Enum

from ._petsc.snes import DIVERGED_NOT_FINITE, Reason


class Ending(Enum):
    """Where endings share a reason, the last is what PETSc's own loop means by that reason."""

    ROUNDING_FLOOR = (
        Reason.CONVERGED_SNORM_RELATIVE,
        "the residual is as small as rounding errors allow",
    )
    NOTHING_TO_SMOOTH = Reason.CONVERGED_ITS, "the residual is at rounding level already"
    EXACT_ROOT = Reason.CONVERGED_FNORM_ABS, "the residual is exactly zero"
    BELOW_ROUNDING = (
        Reason.DIVERGED_LINE_SEARCH,
        "the tolerance is below the rounding errors in f; loosen it, or set -snes_stol above 0",
    )
    OUTSIDE_DOMAIN = (
        Reason.DIVERGED_FUNCTION_DOMAIN,
        "the residual flagged a domain error that no shorter step avoids; start inside the domain",
    )
    NOT_FINITE = (
        DIVERGED_NOT_FINITE,
        "the residual holds NaN or Inf, and no shorter step avoids it; check it and the start",
    )
    JACOBIAN_DOMAIN = (
        Reason.DIVERGED_JACOBIAN_DOMAIN,
        "the Jacobian flagged a domain error; try another start, or -snes_mf",
    )
    PRECONDITIONER_FAILED = (
        Reason.DIVERGED_LINEAR_SOLVE,
        "the preconditioner's set-up failed; try -pc_factor_shift_type nonzero or another -pc_type",
    )
    PRODUCT_NOT_FINITE = (
        Reason.DIVERGED_LINEAR_SOLVE,
        "a Jacobian product or the preconditioner gave NaN or Inf; try -pc_type none to tell which",
    )
    STAGNATION = (
        Reason.DIVERGED_LINEAR_SOLVE,
        "the inner solves no longer lower the residual; try a better -pc_type, a larger "
        "-snes_nlkrylov_m, or a start where the Jacobian is not singular",
    )
    NO_DESCENT = (
        Reason.DIVERGED_LINE_SEARCH,
        "no step lowers the residual, as near a minimum of its norm that is no root; try another "
        "start or continuation, and check the Jacobian with -snes_test_jacobian",
    )
    KSP_FAILED = (
        Reason.DIVERGED_LINEAR_SOLVE,
        "the application's KSP failed; see why with -ksp_converged_reason, or try another -pc_type",
    )
    OUT_OF_EVALUATIONS = (
        Reason.DIVERGED_FUNCTION_COUNT,
        "the residual evaluations are used up; raise -snes_max_funcs or add a preconditioner",
    )
    OUT_OF_ITERATIONS = (
        Reason.DIVERGED_MAX_IT,
        "the iterations are used up; raise -snes_max_it, or try another start",
    )
    BLEW_UP = (
        Reason.DIVERGED_DTOL,
        "the residual grew past -snes_divergence_tolerance; use a line search that backtracks",
    )
    NPC_FAILED = (
        Reason.DIVERGED_INNER,
        "the nonlinear preconditioner failed; see why with -npc_snes_converged_reason",
    )

    def __init__(self, reason: int, cause: str) -> None:
        self.reason, self.cause = reason, cause


class Stop(Exception):
    """Ends a loop. Raised on all ranks or on none, and never through PETSc's C code."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


#: A Jacobian that holds NaN or Inf leads to these.
LINEAR_FAILURES = Ending.KSP_FAILED, Ending.PRECONDITIONER_FAILED, Ending.PRODUCT_NOT_FINITE

_NEWTONS = {ending.reason: ending for ending in Ending if ending.reason < 0}
_NEWTONS[Reason.DIVERGED_LOCAL_MIN] = Ending.NO_DESCENT


def ending_of_newton(reason: int, pc_has_failed: bool) -> Ending | None:
    """What a reason of PETSc's own loop means."""
    ending = _NEWTONS.get(reason)
    return Ending.PRECONDITIONER_FAILED if ending is Ending.KSP_FAILED and pc_has_failed else ending


def explain(reason: int, ending: Ending | None, diagnosis: str | None, remark: str) -> str:
    """One line on a finished solve. Without an `ending`, the convergence test gave the reason."""
    name = next((n for n, value in vars(Reason).items() if value == reason), f"reason {reason}")
    cause = ending.cause if ending else "the convergence test or a callback ended the solve"
    if diagnosis and ending is Ending.PRECONDITIONER_FAILED:
        # A diagnosis replaces a cause that is only likely. This cause is certain.
        return f"{name}: {diagnosis}; also, {cause}{remark}"
    return f"{name}: {diagnosis or cause}{remark}"
