"""Where products are dear, a solve on the PC's matrix saves most of them and moves no root."""

import re

import numpy as np
import pytest
from models import (
    FACTOR,
    GAMG,
    ILU,
    CountingPC,
    Program,
    Reaction,
    error,
    fill,
    fill_matrix,
    ours_and_newton,
    printed,
    whole,
    whole_matrix,
)
from petsc4py import PETSc
from scipy import sparse
from support import METHODS, keep

pytestmark = pytest.mark.mpi

DIFFERENCED = "-snes_mf_operator -snes_stol 0"


class Approximated(Reaction):
    """Its matrix is some function of the Jacobian."""

    def __init__(self, approximation=lambda J: J, **keywords):
        super().__init__(24, **keywords)
        self.approximation = approximation

    def jacobian(self, u):
        return self.approximation(super().jacobian(u))


def without_wind(J):
    return (J + J.T) / 2


def load_steps(text, method, model=None, prepare=None, solves=5):
    program = Program(model or Approximated(), f"{DIFFERENCED} {text}", method, prepare=prepare)
    for _ in range(solves):
        program.solve().assert_solved(1e-6)
        program.model.root = 1.05 * program.model.root
    return program


def residual_ratio(text, model=Approximated, prepare=None):
    ours, newton = ours_and_newton(lambda method: load_steps(text, method, model(), prepare))
    return len(ours.residuals) / len(newton.residuals)


@pytest.mark.parametrize("method", METHODS)
def test_every_class_takes_under_half_of_newtons_residuals(method):
    ours, newton = (load_steps(ILU, each) for each in (method, "newtonls"))
    assert len(ours.residuals) < len(newton.residuals) / 2
    assert len(ours.assemblies) < len(newton.assemblies)


@pytest.mark.parametrize(
    "text",
    [GAMG, "-pc_type none", "-pc_type jacobi -ksp_type cg", f"{ILU} -ksp_type fgmres -snes_ksp_ew"],
)
def test_other_ksps_and_pcs_gain_as_much(text):
    """Multigrid must smooth with the matrix for that."""
    assert residual_ratio(text) < 0.5


def test_a_matrix_that_lacks_terms_gains():
    assert residual_ratio(ILU, lambda: Approximated(without_wind, wind=0.2)) < 0.8


HABITS = {
    "update hook": lambda program: program.snes.setUpdate(lambda *_: None),
    "KSP monitor": lambda program: program.ksp.setMonitor(lambda *_: None),
    "objective": lambda program: program.snes.setObjective(
        lambda _, x: np.linalg.norm(program.model.f(whole(x))) ** 2 / 2
    ),
    "damping": lambda program: program.configure("-snes_linesearch_damping 0.999"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits_that_rule_out_shortcuts_keep_the_gain(habit):
    assert residual_ratio(ILU, prepare=HABITS[habit]) < 0.5


def test_a_new_snes_for_each_solve_gains():
    ours, newton = ours_and_newton(lambda method: load_steps(ILU, method, solves=1))
    assert len(ours.residuals) < len(newton.residuals) / 2


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_monitor_sees_the_outer_steps_and_their_iterates(side):
    seen = []

    def watch(program):
        def monitor(ksp, step, norm):
            x = ksp.buildSolution(program.vec.duplicate())
            J = program.model.jacobian(program.x)
            seen.append((step, norm, np.linalg.norm(whole(ksp.getRhs()) - J @ whole(x))))

        program.ksp.setMonitor(monitor)

    program = load_steps(f"{ILU} -ksp_pc_side {side}", "GCRO", prepare=watch, solves=1)
    steps, norms, true_norms = np.transpose(seen)
    assert (steps > 0).sum() == program.snes.getLinearSolveIterations() < 4 * program.iterations
    assert (true_norms[1:] < true_norms[:-1])[steps[1:] > 0].all()
    if side == "right":
        assert norms == pytest.approx(true_norms, abs=1e-6 * norms[0])


@pytest.mark.parametrize("factor", [-1.0, 1e-3, 50.0])
def test_a_matrix_of_another_scale_costs_one_product(factor):
    def run(approximation, text):
        return load_steps(f"{ILU} {text}", "GCRO", Approximated(approximation))

    scaled = run(lambda J: factor * J, "")
    never_nested = run(lambda J: factor * J, "-ksp_compute_singularvalues")
    assert len(scaled.residuals) < 1.1 * len(never_nested.residuals)


@pytest.mark.parametrize("factor", [1 / 3, 3.0])
def test_a_matrix_of_nearly_the_same_scale_is_nested(factor):
    ours, newton = ours_and_newton(
        lambda method: load_steps("-pc_type jacobi", method, Approximated(lambda J: factor * J))
    )
    assert len(ours.residuals) < 0.7 * len(newton.residuals)


def test_a_shell_pc_that_ignores_its_placeholder_is_used_as_it_is():
    class OwnInverse(CountingPC):
        def __init__(self, program):
            self.program = program

        def setUp(self, pc):
            self.matrix = Reaction.jacobian(self.program.model, self.program.x).tocsc()

    def model():
        return Approximated(lambda J: sparse.identity(J.shape[0]) * 0.05)

    ours, newton = ours_and_newton(
        lambda method: load_steps("", method, model(), lambda each: each.use_pc(OwnInverse(each)))
    )
    assert ours.snes.getLinearSolveIterations() <= 4 * ours.iterations
    assert len(ours.residuals) < 2 * len(newton.residuals)


def test_a_solve_ends_on_a_new_matrix_unless_the_user_waives_that():
    program = load_steps(ILU, "GCRO")
    J = program.model.jacobian(program.x)
    assert abs(whole_matrix(program.matrix) - J).max() < 1e-4
    waived = load_steps(f"{ILU} -snes_nlkrylov_final_jacobian false", "GCRO")
    assert len(waived.assemblies) < len(program.assemblies)


def test_a_callback_that_changes_the_residual_is_called_in_every_step():
    class Lagged(Approximated):
        def f(self, u):
            return super().f(u) + 1e-13 * (self.frozen - self.root)

        def jacobian(self, u):
            self.frozen = u
            return super().jacobian(u)

    ours = load_steps(f"{FACTOR} -snes_rtol 1e-10", "GCRO", Lagged(), solves=1)
    assert len(ours.assemblies) == ours.iterations


def test_a_shell_operator_takes_fewer_products():
    class Shell:
        products = 0

        def mult(self, mat, v, out):
            self.products += 1
            fill(out, self.J @ whole(v))

    def run(method):
        program, shell = Program(Reaction(24), ILU, method), Shell()
        operator = keep(PETSc.Mat().createPython(program.matrix.getSizes(), shell)).setUp()

        def assemble(snes, x, J, P):
            shell.J = program.model.jacobian(whole(x))
            fill_matrix(P, shell.J)

        program.snes.setJacobian(assemble, operator, program.matrix)
        assert error(program.solve().x, program.model.root) < 1e-6
        return shell.products

    ours, newton = ours_and_newton(run)
    assert ours < newton / 3


@pytest.mark.parametrize("pc", [ILU, GAMG])
@pytest.mark.parametrize("method", ["GCRO", "LGMRES"])
def test_it_keeps_at_most_150_vectors(method, pc, capfd):
    program = load_steps(pc, method, Approximated(without_wind, wind=0.2))
    printed(capfd)
    program.snes.view()
    (count,) = re.findall(r"work vectors: (\d+)", printed(capfd))
    assert 100 < int(count) <= 150


def test_the_limit_on_steps_counts_the_outer_ones():
    """Unpreconditioned GMRES needs far more, so Newton fails."""
    text = f"{DIFFERENCED} -pc_type none -ksp_max_it 30"
    ours, newton = ours_and_newton(lambda method: Program(Approximated(), text, method).solve())
    assert newton.reason < 0 < ours.reason


def test_a_structured_grid_nests_only_on_request():
    def residuals(level):
        grid = keep(PETSc.DMDA().create((2304,), stencil_width=1))
        text = f"{DIFFERENCED} {ILU} -snes_nlkrylov_level {level}"
        program = Program(Reaction(48), text, dm=grid)
        program.solve().assert_solved(1e-6)
        return len(program.residuals)

    assert residuals("shortcuts") < residuals("auto") / 3
