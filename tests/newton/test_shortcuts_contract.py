"""A shortcut is kept only if it contracts. Only Newton's own steps are damped or go uphill."""

import numpy as np
import pytest
from models import FULL_STEPS, JACOBI, LU, Model, Program, error, ours_and_newton, whole
from petsc4py import PETSc
from scipy import sparse
from situations import newton_step, polish, record_iterates, second_difference

pytestmark = pytest.mark.mpi

N = 24
CHAIN = second_difference(N)
norm = np.linalg.norm


class Springs:
    """A chain on hardening springs. Every other one is linear, and its row may be weighted."""

    def __init__(self, weight):
        self.start, self.is_linear = np.zeros(N), np.arange(N) % 2 == 0
        self.rows, self.stiffness, self.load = np.where(self.is_linear, weight, 1.0), 1.0, 1.0

    def f(self, u):
        force = np.where(self.is_linear, u, self.stiffness * (u + u**3))
        return self.rows * (0.1 * CHAIN @ u + force - self.load)

    def jacobian(self, u):
        slope = np.where(self.is_linear, 1, self.stiffness * (1 + 3 * u * u))
        return sparse.diags(self.rows) @ (0.1 * CHAIN + sparse.diags(slope))


@pytest.mark.parametrize("weight", [1.0, 1e8], ids=["plain", "hidden-by-large-rows"])
@pytest.mark.parametrize("search", [FULL_STEPS, "-snes_linesearch_type bt"])
def test_each_step_contracts_or_is_newtons(search, weight):
    """When the springs stiffen, the old matrix overshoots, and the large rows do not show it."""
    model, matrices = Springs(weight), []
    program = Program(model, f"{LU} {search} -snes_rtol 1e-13")
    program.after_assembly = lambda: matrices.append(model.jacobian(program.assemblies[-1]))
    path = record_iterates(program)

    def contracts(x, y, M):
        before, after = (norm(np.linalg.solve(M.toarray(), model.f(z))) for z in (x, y))
        return after < before

    for model.stiffness, model.load in (1, 0.5), (1, 0.55), (30, 1.5), (0.2, 0.4), (8, -2):
        assert program.solve().reason > 0
        assert error(program.x, polish(model, program.x)) < 1e-4
        for x, y in zip(path, path[1:]):
            step, newtons = y - x, newton_step(model, x)
            is_newtons = step @ newtons >= (1 - 1e-8) * norm(step) * norm(newtons)
            is_rounding = norm(step) < 1e-12
            assert is_newtons or is_rounding or any(contracts(x, y, M) for M in matrices[::-1])


@pytest.mark.parametrize("weight", [1.0, 1e8], ids=["plain", "hidden-by-large-rows"])
def test_no_jacobian_is_assembled_after_a_shortcut_that_does_not_contract(weight):
    """The new Jacobian would have it undone, so the iterates cannot show such a shortcut."""
    model, matrices, contractions = Springs(weight), [], []
    program = Program(model, f"{LU} {FULL_STEPS} -snes_rtol 1e-13")
    path = record_iterates(program)

    def contraction(x, y, M):
        return norm(np.linalg.solve(M, model.f(y))) / norm(np.linalg.solve(M, model.f(x)))

    def note_assembly():
        x, y = path[-1], program.assemblies[-1]
        if (x != y).any():
            contractions.append(min(contraction(x, y, M) for M in matrices))
        matrices.append(model.jacobian(y).toarray())

    program.after_assembly = note_assembly
    for model.stiffness, model.load in (1, 0.5), (1, 0.55), (30, 1.5), (0.2, 0.4), (8, -2):
        assert program.solve().reason > 0
    assert contractions
    assert max(contractions) <= 0.25


class Sledge:
    """A chain pulled through soft springs, over a floor on which each link sticks or slips."""

    STICK = 60.0

    def __init__(self):
        self.start, self.rest, self.pull = np.zeros(N), np.zeros(N), 0.0
        self.limit = 0.02 + 0.05 * np.sin(np.linspace(0.2, 3, N))

    def friction(self, u):
        return np.clip(self.STICK * (u - self.rest), -self.limit, self.limit)

    def f(self, u):
        return CHAIN @ u + 0.5 * (u - self.pull) + self.friction(u)

    def jacobian(self, u):
        sticks = abs(self.STICK * (u - self.rest)) <= self.limit * (1 + 1e-8)
        return CHAIN + sparse.diags(0.5 + self.STICK * sticks)


def test_friction_that_reverses_under_full_steps():
    """A step on the slipping matrix, or along the last motion, jumps the narrow sticking range."""
    model = Sledge()
    program = Program(model, f"{LU} {FULL_STEPS} -snes_max_it 30")
    for model.pull in 0.3 * np.sin(0.35 * np.arange(1, 28)):
        assert program.solve().reason > 0
        assert error(program.x, polish(model, program.x, 2)) < 1e-6
        model.rest = program.x - model.friction(program.x) / model.STICK


def test_a_step_is_solved_for_accurately_before_it_is_damped():
    """Far out on an arctangent any whole step overshoots, and a loose one points elsewhere."""
    A, root = CHAIN + 0.5 * sparse.identity(N), np.linspace(1, 2, N)
    model = Model(
        lambda u: A @ np.arctan(u - root),
        lambda u: A @ sparse.diags(1 / (1 + (u - root) ** 2)),
        root + 4 + np.sin(np.arange(N) ** 2),
        root,
    )
    program = Program(model, JACOBI)
    path = record_iterates(program)
    program.solve().assert_solved(1e-6)
    step, newtons = path[1] - path[0], newton_step(model, path[0])
    assert norm(step) < 0.9 * norm(newtons)
    assert norm(step / norm(step) - newtons / norm(newtons)) < 1e-3


def test_newtons_full_steps_are_followed_uphill():
    """Along Rosenbrock's valley the first step raises the residual, and the second is exact."""
    model = Model(
        lambda x: np.array([1 - x[0], 100 * (x[1] - x[0] ** 2)]),
        lambda x: np.array([[-1, 0], [-200 * x[0], 100]]),
        np.array([-1.2, 1.44]),
        np.ones(2),
    )
    Program(model, f"{LU} {FULL_STEPS} -snes_max_it 3").solve().assert_solved()


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 19), reason="CG fails at negative curvature")
def test_newton_cg_lowers_its_objective_at_every_step():
    """The Hessian is indefinite at the start, so a step that lowers |f| may raise the energy."""
    n = 64
    A = 0.4 * second_difference(n)
    start = 3 * np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    model = Model(lambda u: A @ u - np.sin(u), lambda u: A - sparse.diags(np.cos(u)), start)

    def energy(u):
        return u @ A @ u / 2 + np.cos(u).sum()

    text = "-ksp_type cg -ksp_converged_neg_curve -pc_type none"
    program = Program(model, f"{text} -snes_linesearch_type bt -snes_linesearch_order 1")
    program.snes.setObjective(lambda snes, u: energy(whole(u)))
    path = record_iterates(program)
    assert program.solve().reason > 0
    assert np.diff([energy(u) for u in path]).max() < 1e-10
    assert error(program.x, polish(model, program.x)) < 1e-6
    assert np.linalg.eigvalsh(model.jacobian(program.x).toarray())[0] > 0


def test_old_factors_do_not_slow_linear_steps_of_changing_length():
    """Time steppers steer by the iteration count, which Newton keeps at one here."""

    def run(method):
        model, iterations = Model(None, lambda u: CHAIN, np.sin(np.arange(N)) ** 2), 0
        program = Program(model, f"{LU} {FULL_STEPS} -snes_rtol 1e-10", method)
        for length in 0.01 * 1.15 ** np.arange(40):
            A, old = sparse.identity(N) + length * CHAIN, program.x
            model.f, model.jacobian = lambda u, A=A, b=old: A @ u - b, lambda u, A=A: A
            model.root = np.linalg.solve(A.toarray(), old)
            program.solve().assert_solved(1e-8)
            iterations += program.iterations
        return iterations

    ours, newton = ours_and_newton(run)
    assert ours <= 1.25 * newton
