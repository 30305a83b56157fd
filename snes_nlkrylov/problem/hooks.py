"""What the application runs before each iteration: an update hook, a nonlinear preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.snes import Reason, has_left_npc, has_update_hook, run_update_hook
from ..records import Ending, Stop


def has_hooks(snes: PETSc.SNES) -> bool:
    return _has_right_npc(snes) or has_update_hook(snes)


def run_hooks(snes: PETSc.SNES) -> None:
    """They work on the SNES's solution vector."""
    run_update_hook(snes)
    if _has_right_npc(snes):
        snes.getNPC().solve(snes.getRhs() or None, snes.getSolution())
        if npc_failed(snes):
            raise Stop(Ending.NPC_FAILED)


def npc_failed(snes: PETSc.SNES) -> bool:
    reason = snes.getNPC().getConvergedReason()
    return reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA)


def _has_right_npc(snes: PETSc.SNES) -> bool:
    return snes.hasNPC() and not has_left_npc(snes)
