"""What goes wrong only in parallel: callbacks on one rank, ghosts, and objects freed late."""

import gc

import numpy as np
import pytest
from models import FULL_STEPS, ILU, LU, Program, Reaction
from petsc4py import PETSc
from situations import Slab
from support import WORLD

pytestmark = pytest.mark.mpi

WATCHERS = {
    "ksp-monitor": lambda program, watch: program.ksp.setMonitor(watch),
    "snes-monitor": lambda program, watch: program.snes.setMonitor(watch),
    "update-hook": lambda program, watch: program.snes.setUpdate(watch),
}


@pytest.mark.parametrize("attach", WATCHERS.values(), ids=WATCHERS)
@pytest.mark.parametrize("text", [ILU, "-snes_mf"], ids=["ilu", "mf"])
@pytest.mark.parametrize("first", [0, 1], ids=["from-the-start", "between-solves"])
def test_a_callback_on_rank_0_alone(attach, text, first):
    """Ranks that choose their steps by what they alone can see wait for each other for ever."""
    model, calls = Reaction(6), []
    program = Program(model, text, assembled=text != "-snes_mf")
    for count in range(2):
        if count == first and WORLD.rank == 0:
            attach(program, lambda *_: calls.append(1))
        program.solve().assert_solved(1e-6)
        model.root = 1.1 * model.root
    assert WORLD.tompi4py().bcast(len(calls)) > 0


def test_only_the_function_vector_has_ghosts():
    program, have_ghosts = Program(Reaction(6), f"{ILU} {FULL_STEPS}"), []
    neighbour = program.vec.getOwnershipRange()[1] % program.vec.size
    function = PETSc.Vec().createGhost([neighbour], program.vec.getSizes())

    def residual(snes, x, f):
        with f.localForm() as local:
            have_ghosts.append(bool(local) and local.size == f.getLocalSize() + 1)
        program.residual(snes, x, f)

    program.snes.setFunction(residual, function)
    program.solve().assert_solved(1e-6)
    assert np.all(have_ghosts)


ENDINGS = {
    "success": (1.0, "", True),
    "no-root": (5.0, "-snes_converged_reason", False),
    "out-of-iterations": (3.0, "-snes_max_it 1", False),
    "rounding-floor": (1.0, "-snes_rtol 1e-30 -snes_atol 0", True),
    "our-monitor": (1.0, "-snes_nlkrylov_monitor", True),
}


@pytest.mark.parametrize("load, text, succeeds", ENDINGS.values(), ids=ENDINGS)
@pytest.mark.parametrize("pc", [LU, ILU], ids=["lu", "ilu"])
def test_destroying_the_snes_frees_it_without_the_collector(pc, load, text, succeeds):
    """The collector runs at different times on each rank, so PETSc cannot free what it finds."""
    gc.disable()
    try:
        program = Program(Slab(0.0, n=10, load=load), f"{pc} {text}").solve()
        assert (program.reason > 0) == succeeds
        assert program.snes.getRefCount() == 1
        program.snes.destroy()
        assert program.matrix.getRefCount() == 1
    finally:
        gc.enable()
