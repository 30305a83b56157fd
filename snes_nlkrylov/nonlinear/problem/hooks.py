"""What the application runs before each iteration: an update hook, a nonlinear preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

from ..._petsc.snes import Reason, run_update_hook
from ...records import Ending, Stop


def run_hooks(snes: PETSc.SNES, has_right_npc: bool) -> None:
    """They work on the SNES's solution vector."""
    run_update_hook(snes)
    if has_right_npc:
        snes.getNPC().solve(snes.getRhs() or None, snes.getSolution())
        if npc_failed(snes):
            raise Stop(Ending.NPC_FAILED)


def npc_failed(snes: PETSc.SNES) -> bool:
    reason = snes.getNPC().getConvergedReason()
    return reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA)
