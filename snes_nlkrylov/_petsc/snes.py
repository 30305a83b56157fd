"""The SNES: reasons, counters, flags, hooks and nonlinear preconditioners."""

from collections.abc import Callable
from ctypes import c_int, c_void_p
from functools import cache, partial

from petsc4py import PETSc

from .callbacks import Hook, Operation, address_of, callback, run, with_traps
from .calls import Int, Real, address, call, get, library
from .fields import Field
from .layout import layout
from .pc import entries_a_row

#: The solve of a SNES's type.
Loop = Callable[[PETSc.SNES], None]
Reason = PETSc.SNES.ConvergedReason
DIVERGED_NOT_FINITE: int = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or (
    Reason.DIVERGED_FNORM_NAN
)
#: For each update hook of ours that is at work, the application's own or None.
_displaced_hooks: dict[int | None, int | None] = {}
_FUNCTION_UNPRECONDITIONED, _FUNCTION_PRECONDITIONED = 0, 1


def set_reason(snes: PETSc.SNES, reason: int) -> None:
    """Recent setters raise on a strict SNES, even for 0. Raising is left to SNESSolve."""
    strict = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    snes.setConvergedReason(reason)
    snes.setErrorIfNotConverged(strict)


def has_left_npc(snes: PETSc.SNES) -> bool:
    return snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT


def use_preconditioned_function(snes: PETSc.SNES) -> bool:
    """Choose x - N(x) as the residual; False if the application asked for the other kind."""
    if get("SNESGetFunctionType", c_int, snes) == _FUNCTION_UNPRECONDITIONED:
        return False
    call("SNESSetFunctionType", snes, _FUNCTION_PRECONDITIONED)
    return True


def compute_preconditioned_function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    call("SNESComputeFunctionDefaultNPC", snes, x, f)


def function_domain_error_here(snes: PETSc.SNES) -> bool:
    """Whether the last residual call flagged a domain error."""
    return bool(layout().function_domain_error.read(snes))


def checks_jacobian_domain(snes: PETSc.SNES) -> bool:
    return bool(get("SNESGetCheckJacobianDomainError", c_int, snes))


def take_jacobian_domain_error(snes: PETSc.SNES) -> bool:
    return _take_flag(layout().jacobian_domain_error, snes)


def take_initial_function(snes: PETSc.SNES) -> bool:
    """Whether the function vector holds the start's residual. It serves one solve only."""
    return _take_flag(layout().has_initial_function, snes)


def _take_flag(field: Field, snes: PETSc.SNES) -> bool:
    value = bool(field.read(snes))
    field.write(snes, 0)
    return value


def has_update_hook(snes: PETSc.SNES) -> bool:
    """Whether the application has one, which a hook of ours may have displaced."""
    hook = layout().update_hook.read(snes)
    return bool(_displaced_hooks.get(hook, hook))


def run_update_hook(snes: PETSc.SNES) -> None:
    """From C, Fortran or petsc4py alike."""
    if hook := layout().update_hook.read(snes):
        run(Hook(hook), snes.handle, snes.getIterationNumber())


def set_norms(snes: PETSc.SNES, x_norm: float, step_norm: float) -> None:
    layout().solution_norm.write(snes, x_norm)
    layout().update_norm.write(snes, step_norm)


def add_linear_iterations(snes: PETSc.SNES, count: int) -> None:
    _add(layout().linear_iterations, snes, count)


def clear_failures(snes: PETSc.SNES) -> None:
    layout().linear_failures.write(snes, 0)
    layout().step_failures.write(snes, 0)


def count_linear_failure(snes: PETSc.SNES) -> bool:
    """True if the application allows no more."""
    failures = _add(layout().linear_failures, snes, 1)
    return 0 <= snes.getMaxKSPFailures() <= failures


def count_step_failure(snes: PETSc.SNES) -> bool:
    """The same for a line search."""
    failures = _add(layout().step_failures, snes, 1)
    return 0 <= snes.getMaxStepFailures() <= failures


def _add(field: Field, snes: PETSc.SNES, count: int) -> int:
    field.write(snes, field.read(snes) + count)
    return field.read(snes)


def has_own_test(snes: PETSc.SNES) -> bool:
    # A VI type leaves its own default behind, also for the type that follows it.
    defaults = address("SNESConvergedDefault"), _set_by("SNESCreate_VINEWTONRSLS", layout().test)
    return layout().test.read(snes) not in defaults


@cache
def _set_by(creator: str, field: Field) -> int:
    """What a type puts into the field. Under the launcher its name leads to another creator."""
    scratch = PETSc.SNES().create(PETSc.COMM_SELF)
    call(creator, scratch)
    function = field.read(scratch)
    scratch.destroy()
    return function


def takes_fixed_steps(snes: PETSc.SNES) -> bool:
    return layout().test.read(snes) == address("SNESConvergedSkip")


def has_objective(snes: PETSc.SNES) -> bool:
    return bool(get("SNESGetObjective", c_void_p, snes, unwanted=1))


def time_step(snes: PETSc.SNES) -> float:
    """That of the TS whose stages the SNES solves, or 0."""
    if get("SNESGetFunction", c_void_p, snes, None, unwanted=1) != address("SNESTSFormFunction"):
        return 0.0
    ts = c_void_p(get("SNESGetFunction", c_void_p, snes, None, None))
    return abs(get("TSGetTimeStep", Real, ts))


def keeps_history(snes: PETSc.SNES) -> bool:
    return bool(get("SNESGetConvergenceHistory", c_void_p, snes, unwanted=2))


def newtons_loop(snes: PETSc.SNES) -> None:
    """SNESSolve_NEWTONLS. It uses no private data, so it runs on a SNES of any type."""
    run(Operation(_set_by("SNESCreate_NEWTONLS", layout().snes_solve)), snes.handle)


def run_with_hook(
    loop: Loop, snes: PETSc.SNES, before_step: Callable[[int, Callable[[], None]], None]
) -> None:
    """`before_step` takes the update hook's place. It gets the iteration, and that hook to call."""
    theirs = layout().update_hook.read(snes)

    def ours(handle: int, iteration: int) -> None:
        hook = partial(with_traps, run, Hook(theirs), handle, iteration) if theirs else lambda: None
        before_step(iteration, hook)

    pointer = callback(Hook, ours)
    _displaced_hooks[at := address_of(pointer)] = theirs
    try:
        with layout().update_hook.replaced(snes, at):
            with_traps(loop, snes)
    finally:
        del _displaced_hooks[at]


def assemble(snes: PETSc.SNES, x: PETSc.Vec) -> float:
    """Returns the calls of the residual that it has taken."""
    (operator, matrix, _), before = snes.getJacobian(), snes.getFunctionEvaluations()
    with_traps(snes.computeJacobian, x, operator, matrix)
    # A DMDA's own colouring bypasses the count. It has a colour for each entry of a row.
    if snes.getDM().query("DMDASNES_FDCOLORING"):
        return entries_a_row(matrix)
    return snes.getFunctionEvaluations() - before


def has_jacobian_domain_error(snes: PETSc.SNES) -> bool:
    """On this rank. The flag stays for the loop to find."""
    return bool(layout().jacobian_domain_error.read(snes))


def set_jacobian_lag(snes: PETSc.SNES, lag: int) -> None:
    """At -1 the loop leaves the matrices, and the PC's reuse flag, as it finds them."""
    library.SNESSetLagJacobian(c_void_p(snes.handle), Int(lag))
