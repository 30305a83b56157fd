"""The SNES: reasons, counters, flags, hooks and nonlinear preconditioners."""

from __future__ import annotations

import functools
from collections.abc import Callable
from ctypes import byref, c_int, c_void_p
from functools import cache, partial

from petsc4py import PETSc

from .callbacks import Callback, Hook, Operation, run, with_traps
from .calls import Int, Real, address, call, get, getter, library
from .fields import Field
from .layout import layout

Reason = PETSc.SNES.ConvergedReason
DIVERGED_NOT_FINITE: int = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or (
    Reason.DIVERGED_FNORM_NAN
)

#: For each update hook of ours that is at work, the application's own or None.
displaced_hooks: dict[int | None, int | None] = {}
_FUNCTION_UNPRECONDITIONED, _FUNCTION_PRECONDITIONED = 0, 1


_checks_jacobian_domain = getter("SNESGetCheckJacobianDomainError", c_int)
_function = getter("SNESGetFunction", c_void_p, 2, 4)
_function_context = getter("SNESGetFunction", c_void_p, 3, 4)
_objective = getter("SNESGetObjective", c_void_p, 1, 3)
_time_step = getter("TSGetTimeStep", Real)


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
    return bool(_checks_jacobian_domain(snes.handle))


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
    return bool(displaced_hooks.get(hook, hook))


def run_update_hook(snes: PETSc.SNES) -> None:
    """From C, Fortran or petsc4py alike."""
    if hook := layout().update_hook.read(snes):
        run(Hook(hook), snes.handle, snes.getIterationNumber())


def set_norms(snes: PETSc.SNES, x_norm: float, step_norm: float) -> None:
    layout().solution_norm.write(snes, x_norm)
    layout().update_norm.write(snes, step_norm)


def add_linear_iterations(snes: PETSc.SNES, count: int) -> None:
    field = layout().linear_iterations
    field.write(snes, field.read(snes) + count)


def clear_failures(snes: PETSc.SNES) -> None:
    layout().linear_failures.write(snes, 0)
    layout().step_failures.write(snes, 0)


def count_linear_failure(snes: PETSc.SNES) -> bool:
    """True if the application allows no more."""
    failures = _count(layout().linear_failures, snes)
    return 0 <= snes.getMaxKSPFailures() <= failures


def count_step_failure(snes: PETSc.SNES) -> bool:
    """The same for a line search."""
    failures = _count(layout().step_failures, snes)
    return 0 <= snes.getMaxStepFailures() <= failures


def _count(field: Field, snes: PETSc.SNES) -> int:
    field.write(snes, field.read(snes) + 1)
    return field.read(snes)


def has_own_test(snes: PETSc.SNES) -> bool:
    # A VI type leaves its own default behind, also for the type that follows it.
    return layout().test.read(snes) not in _default_tests()


@functools.cache
def _default_tests() -> tuple[int | None, int | None]:
    scratch = PETSc.SNES().create(PETSc.COMM_SELF)
    call("SNESCreate_VINEWTONRSLS", scratch)
    for_bounds = layout().test.read(scratch)
    scratch.destroy()
    return address("SNESConvergedDefault"), for_bounds


def takes_fixed_steps(snes: PETSc.SNES) -> bool:
    return layout().test.read(snes) == address("SNESConvergedSkip")


def has_objective(snes: PETSc.SNES) -> bool:
    return bool(_objective(snes.handle))


def time_step(snes: PETSc.SNES) -> float:
    """That of the TS whose stages the SNES solves, or 0."""
    if _function(snes.handle) != address("SNESTSFormFunction"):
        return 0.0
    return abs(_time_step(_function_context(snes.handle)))


def keeps_history(snes: PETSc.SNES) -> bool:
    norms = c_void_p()
    call("SNESGetConvergenceHistory", snes, byref(norms), None, byref(Int()))
    return bool(norms)


# PETSc's own Newton loop, and the places in it where our code runs.

Loop = Callable[[PETSc.SNES], None]


@cache
def _newtonls_solve() -> Callable[[int], int]:
    scratch = PETSc.SNES().create(PETSc.COMM_SELF)
    # The launcher may have registered another creator under the name newtonls.
    call("SNESCreate_NEWTONLS", scratch)
    solve = Operation(layout().snes_solve.read(scratch))
    scratch.destroy()
    return solve


def newtons_loop(snes: PETSc.SNES) -> None:
    """SNESSolve_NEWTONLS. It uses no private data, so it runs on a SNES of any type."""
    run(_newtonls_solve(), snes.handle)


def run_with_hook(
    loop: Loop, snes: PETSc.SNES, before_step: Callable[[int, Callable[[], None]], None]
) -> None:
    """`before_step` takes the update hook's place. It gets the iteration, and that hook to call."""
    field = layout().update_hook
    theirs = field.read(snes)

    def ours(handle: int, iteration: int) -> None:
        hook = partial(with_traps, run, Hook(theirs), handle, iteration) if theirs else _nothing
        before_step(iteration, hook)

    callback = Callback(Hook, ours)
    field.write(snes, callback.address)
    displaced_hooks[callback.address] = theirs
    try:
        with_traps(loop, snes)
    finally:
        del displaced_hooks[callback.address]
        # A callback may have set another hook in the meantime.
        if field.read(snes) == callback.address:
            field.write(snes, theirs)


def _nothing() -> None:
    pass


def assemble(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    operator, matrix, _ = snes.getJacobian()
    with_traps(snes.computeJacobian, x, operator, matrix)


def has_jacobian_domain_error(snes: PETSc.SNES) -> bool:
    """On this rank. The flag stays for the loop to find."""
    return bool(layout().jacobian_domain_error.read(snes))


def set_jacobian_lag(snes: PETSc.SNES, lag: int) -> None:
    """At -1 the loop leaves the matrices, and the PC's reuse flag, as it finds them."""
    library.SNESSetLagJacobian(c_void_p(snes.handle), Int(lag))
