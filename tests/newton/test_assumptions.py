"""What PETSc lets a program do, although a solver might assume that none does."""

from ctypes import CFUNCTYPE, c_int, c_void_p

import numpy as np
import pytest
from models import (
    FULL_STEPS,
    ILU,
    JACOBI,
    LU,
    Model,
    Program,
    Reaction,
    call,
    error,
    fill,
    fill_matrix,
    get,
    implicit_stepper,
    march,
    ours_and_newton,
    whole,
)
from petsc4py import PETSc
from scipy import sparse
from situations import HeldPlate, Slab, newton_step, record_iterates, second_difference
from support import WORLD, Reason

pytestmark = pytest.mark.mpi

POST_CHECK = CFUNCTYPE(c_int, *[c_void_p] * 7)


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_a_root_that_the_test_has_corrected_stands(text):
    """The unknowns are angles, and the test reduces them to one turn."""
    root = np.linspace(0.1, 0.6, 8)
    model = Model(
        lambda x: np.sin(x) - np.sin(root),
        lambda x: sparse.diags(np.cos(x)),
        np.full(8, 4 * np.pi),
        root,
    )

    def test(snes, iteration, norms):
        if norms[2] < 1e-10:
            snes.getSolution().array[:] %= 2 * np.pi
        return Reason.CONVERGED_FNORM_ABS * (norms[2] < 1e-10)

    program = Program(model, text)
    program.snes.setConvergenceTest(test)
    program.solve().assert_solved()


def test_a_pc_named_cholesky_need_not_be_exact():
    """It reads one triangle of this matrix, and the penalty hides what that leaves."""
    pc = "-pc_type cholesky" if WORLD.size == 1 else "-pc_type bjacobi -sub_pc_type cholesky"
    Program(HeldPlate(20, 1e10, rate=0.01, wind=1.5), pc).solve().assert_solved(1e-3)


@pytest.mark.parametrize("text", [LU, ILU, "-snes_mf"], ids=["lu", "ilu", "mf"])
def test_the_first_residual_is_called_on_the_snes_own_vectors(text):
    program, calls = Program(Reaction(6), text, assembled=text != "-snes_mf"), []
    function = program.vector(0)

    def residual(snes, x, f):
        calls.append((x.handle, f.handle))
        program.residual(snes, x, f)

    program.snes.setFunction(residual, function)
    for _ in range(2):
        calls.clear()
        program.solve(program.model.start).assert_solved(1e-6)
        assert calls[0] == (program.vec.handle, function.handle)


def test_a_residual_that_fills_the_vector_that_it_registered():
    """Under full steps Newton hands it no other."""
    program = Program(Reaction(6), f"{LU} {FULL_STEPS}")
    function = program.vector(0)
    program.snes.setFunction(lambda snes, x, f: program.residual(snes, x, function), function)
    program.solve().assert_solved()


def test_pseudo_time_stepping_reaches_the_steady_state():
    model = Reaction(6)
    ts, u = implicit_stepper(model, f"{LU} -ts_type pseudo -ts_max_steps 40")
    ts.setTimeStep(0.1)
    ts.solve(u)
    assert ts.getSNESFailures() == 0 and error(whole(u), model.root) < 1e-6


@pytest.mark.parametrize("pc", [JACOBI, "-pc_type sor"], ids=["jacobi", "sor"])
@pytest.mark.parametrize("length", [3.0, 10.0])
def test_loose_steps_do_not_lead_a_time_step_to_a_spurious_root(pc, length):
    """A long implicit step of u' = c·u·u″ has a root of either sign at each inner point.

    The ends rise steadily, and with this c the positive root is a multiple of the start.
    """
    n = 50
    start, is_inner = 1 + np.linspace(0, 1, n) ** 2, np.r_[0, np.ones(n - 2), 0]
    A = sparse.diags(is_inner) @ second_difference(n) * ((n - 1) / (1 + length)) ** 2 / 2
    model = Model(
        lambda u: u * (A @ u) - (1 - is_inner) * start,
        lambda u: sparse.diags(u) @ A + sparse.diags(A @ u),
        start,
    )
    model.h = 1.0
    assert error(march(*implicit_stepper(model, pc), [length]), (1 + length) * start) < 1e-6


class ProductsOnly:
    def __init__(self, model):
        self.model, self.point = model, model.start

    def mult(self, matrix, v, image):
        fill(image, self.model.jacobian(self.point) @ whole(v))


def test_an_operator_that_has_only_products():
    program = Program(Reaction(5), "-pc_type none", assembled=False)
    context = ProductsOnly(program.model)
    operator = PETSc.Mat().createPython((program.vec.getSizes(),) * 2, context)
    operator.setUp()
    program.snes.setJacobian(lambda snes, x, J, P: setattr(context, "point", whole(x)), operator)
    program.solve().assert_solved(1e-6)
    operator.destroy()


def test_implicit_runge_kutta_whose_matrix_has_no_diagonal():
    def run(method):
        text = "-ts_type irk -ts_irk_nstages 2 -pc_type pbjacobi"
        return march(*implicit_stepper(Reaction(3, rate=1.0), text, method), [0.01] * 2)

    assert error(*ours_and_newton(run)) < 1e-6


def test_under_preonly_the_matrix_may_be_a_placeholder():
    """The PC is the program's own linear solver, and keeps the Jacobian to itself."""
    model = Reaction(6)

    class OwnSolver:
        def apply(self, pc, r, z):
            fill(z, np.linalg.solve(self.jacobian, whole(r)))

    solver, program = OwnSolver(), Program(model, f"-ksp_type preonly {FULL_STEPS}")

    def linearise(snes, x, J, P):
        solver.jacobian = model.jacobian(whole(x)).toarray()

    program.matrix.zeroEntries()
    program.snes.setJacobian(linearise, program.matrix)
    program.use_pc(solver)
    program.solve().assert_solved()


@pytest.mark.parametrize("reason", ["CONVERGED_FNORM_ABS", "DIVERGED_FUNCTION_DOMAIN"])
def test_a_reason_set_during_the_line_search_stands(reason):
    program, reason, calls = Program(Reaction(6), LU), getattr(Reason, reason), []

    @POST_CHECK
    def check(*arguments):
        if not calls:
            program.snes.setConvergedReason(reason)
        calls.append(1)
        return 0

    search = c_void_p(get("SNESGetLineSearch", c_void_p, program.snes))
    call("SNESLineSearchSetPostCheck", search, check, None)
    assert program.solve().reason == reason
    assert len(calls) == 1


def test_the_update_vector_holds_the_last_step():
    """Programs recover condensed unknowns from it when they assemble."""
    model, updates = Reaction(6), []
    program = Program(model, f"{LU} {FULL_STEPS} -snes_lag_jacobian 1")
    program.after_assembly = lambda: updates.append(whole(program.snes.getSolutionUpdate()))
    path = record_iterates(program)
    program.solve().assert_solved()
    assert len(path) > 3
    for x, update in zip(path[:2], updates[1:]):
        assert error(update, -newton_step(model, x)) < 1e-8


@pytest.mark.parametrize("text", ["", "-snes_converged_reason"])
def test_a_start_that_is_not_finite_gives_a_reason_and_no_exception(text):
    program = Program(Reaction(4), f"{LU} {text}")
    assert program.solve(np.where(np.arange(16) == 5, np.nan, 1.0)).reason < 0
    program.solve(program.model.start).assert_solved()


def test_advice_does_not_raise_when_the_dm_describes_other_vectors():
    program = Program(Slab(0.0, load=5.0), f"{LU} -snes_max_it 3 -snes_converged_reason")
    program.snes.setDM(PETSc.DMDA().create([24], dof=3))
    program.snes.setFunction(program.residual, program.vector(0))
    program.replace_matrix()
    assert program.solve().reason < 0


def under_a_ceiling(text):
    """A program whose answer touches an upper bound, which a force presses it against."""
    model = Reaction(8)
    free, f = model.root, model.f
    model.root = np.minimum(free, 1.2)
    model.f = lambda u: f(u) + model.root - free
    program = Program(model, text)
    program.snes.setVariableBounds(program.vector(PETSc.NINFINITY), program.vector(1.2))
    return program


@pytest.mark.parametrize("pc", [JACOBI, "-pc_type none"], ids=["jacobi", "none"])
def test_sell_matrices_with_bounds(pc):
    program = under_a_ceiling(pc)
    # PETSc 3.18 crashes on a parallel matrix that was converted to SELL, so this one is born so.
    matrix = PETSc.Mat().create()
    matrix.setSizes(program.matrix.getSizes())
    matrix.setType("sell")
    matrix.setUp()
    fill_matrix(matrix, program.model.jacobian(program.x))
    program.snes.setJacobian(program.assemble, matrix, matrix)
    program.solve().assert_solved(1e-6)
