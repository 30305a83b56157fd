"""PETSc's own Newton loop, and the places in it where our code runs."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import c_void_p
from functools import cache, partial

from petsc4py import PETSc

from .callbacks import Callback, Hook, Operation, run
from .calls import Int, call, library
from .layout import layout
from .snes import displaced_hooks
from .traps import with_traps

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
