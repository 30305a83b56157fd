"""Deciding which matrices a SNES needs, before its first solve."""

from __future__ import annotations

from petsc4py import PETSc

from ..._petsc.matrices import SHELLS, jacobian_of, set_up_matrices
from ..._petsc.snes import has_left_npc, use_preconditioned_function
from ..._petsc.solvers import is_fallback_pc


def prepare_matrices(snes: PETSc.SNES, pc_is_chosen: bool) -> bool:
    """Give the SNES its matrices. False if nobody needs them, and differences will do."""
    if has_left_npc(snes):
        if not use_preconditioned_function(snes):
            raise ValueError(
                "a left nonlinear preconditioner needs -snes_function_type preconditioned"
            )
        return False
    operator, matrix, has_callback = jacobian_of(snes)
    pc = snes.getKSP().getPC()
    pc_is_chosen = pc_is_chosen or not is_fallback_pc(pc)
    pc_needs_matrix = pc_is_chosen and pc.getType() not in (None, "none", *SHELLS)
    if not (operator or matrix or has_callback or pc_needs_matrix):
        return False
    set_up_matrices(snes)
    return True
