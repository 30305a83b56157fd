"""GCR over a recycled window, with one application of the PC for each direction."""

import numpy as np
import pytest
from models import fill, whole
from petsc4py import PETSc

from snes_nlkrylov.krylov.space import Space
from snes_nlkrylov.linear.iteration import Iteration, Request
from snes_nlkrylov.linear.system import KspSystem
from snes_nlkrylov.records import Aim, Method, Sizes, WindowUse

pytestmark = pytest.mark.mpi

N, LIMIT = 400, 300


def test_a_right_hand_side_that_the_window_nearly_holds_is_solved_on_a_new_pc():
    generator, space = np.random.default_rng(0), Space(PETSc.Vec().createMPI(N))
    diagonal, scale, f, z, x = space.block(5).vecs
    fill(diagonal, np.linspace(1, 30, N))
    system = KspSystem(
        space,
        lambda p, v: v.pointwiseMult(diagonal, p),
        lambda r, p: p.pointwiseMult(scale, r),
        may_use_cg=False,
    )
    sizes = Sizes(Method(WindowUse.DEFLATE), 20, 15, 10, follows_restart=False)
    iteration, load = Iteration(space, system, sizes, has_cycles=False), generator.normal(size=N)
    for _ in range(3):
        fill(scale, generator.uniform(0.3, 1, N))
        fill(f, load)
        system.precondition_plainly(f, z)
        outcome = iteration.solve(Request(f, z, Aim(1e-5), LIMIT, None), x)
        assert outcome.has_arrived
        assert np.linalg.norm(whole(diagonal) * whole(x) - load) < 2e-5 * np.linalg.norm(load)
        load = whole(iteration.window.V.vecs[0]) + 1e-3 * generator.normal(size=N)
