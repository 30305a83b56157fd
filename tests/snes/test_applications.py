"""What an application brings: a right-hand side, an update hook, its own vectors and state."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from support import (
    METHODS,
    WORLD,
    Dense,
    assert_root,
    bratu,
    keep,
    newton_root,
    solve,
)

from snes_nlkrylov import GCRO

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_right_hand_side(method, jacobian):
    problem = bratu()
    b = problem.start() - 0.02
    assert_root(solve(problem, "", method, jacobian, b=b), newton_root(problem, b=b))


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("changes", ["nothing", "x", "problem"])
def test_update_hook(changes, jacobian):
    calls, target = [], np.ones(6)
    problem = Dense(lambda x: x**3 - target**3, lambda x: np.diag(3 * x * x), np.arange(2.0, 8))

    def update(snes, iteration):
        calls.append(iteration)
        if iteration == 2 and changes == "x":
            snes.getSolution().set(9)
        if iteration == 2 and changes == "problem":
            target[:] = 10
        # PETSc's loop leaves it to the hook to bring f up to date.
        if jacobian == "assembled":
            snes.computeFunction(snes.getSolution(), snes.getFunction()[0])

    text = "-snes_linesearch_type basic -snes_divergence_tolerance 1e9" * (jacobian == "assembled")
    result = solve(problem, text, "GCRO", jacobian, lambda snes: snes.setUpdate(update))
    assert_root(result, target)
    assert calls == list(range(result.iterations))
    assert (result.norms[3] > result.norms[2]) == (changes != "nothing")


@pytest.mark.parametrize("layout", ["nest", "ghosted"])
def test_vectors_keep_their_kind(layout):
    def residual(snes, x, f):
        if layout == "ghosted":
            x.ghostUpdate()
            f.ghostUpdate()
        for part, out in zip(*(v.getNestSubVecs() if layout == "nest" else [v] for v in (x, f))):
            weights = 1 + np.arange(*part.getOwnershipRange())
            out.array[:] = weights * (part.array_r**3 - 8)

    if layout == "nest":
        x = PETSc.Vec().createNest([PETSc.Vec().createMPI(n) for n in (9, 14)])
    else:
        x = PETSc.Vec().createGhost([0] if WORLD.rank else [], 23)
    x.set(1)
    snes = keep(PETSc.SNES().createPython(GCRO()))
    snes.setFunction(residual, x.duplicate())
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    assert (x.min()[1], x.max()[1]) == pytest.approx((2, 2))


@pytest.mark.parametrize("jacobian", ["exact", "assembled"])
@pytest.mark.parametrize("method", METHODS)
def test_application_with_live_state(method, jacobian, root):
    """It overwrites the SNES's function vector, and its Jacobian reads the last residual's x."""

    class Stateful(Bratu):
        def _counted_residual(self, snes, x, f):
            x.copy(state)
            self.residual(state, snes.getFunction()[0])
            snes.getFunction()[0].copy(f)

        def product(self, x, v, out):
            assert state.equal(x)
            super().product(state, v, out)

        def _assemble(self, snes, x, J, P):
            assert snes.getJacobian()[:2] == (J, P)
            self.assemble(state, J, P)

    class NeedsDM:
        def apply(self, pc, r, z):
            assert pc.getDM().getAttr("context") == "of the application"
            r.copy(z)

    def monitor(snes, iteration, norm):
        assert snes.getFunction()[0].norm() == pytest.approx(norm)

    def prepare(snes):
        snes.setMonitor(monitor)
        snes.getDM().setAttr("context", "of the application")
        if jacobian == "exact":
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(NeedsDM())

    problem = Stateful(17, 5.0, 0.0)
    state = problem.start()
    text = "-snes_linesearch_type basic -pc_type redundant -snes_rtol 1e-11"
    text += " -ksp_type preonly" * (jacobian != "exact")
    result = solve(problem, text, method, jacobian, prepare)
    assert_root(result, root)
    assert state.equal(result.vec)
