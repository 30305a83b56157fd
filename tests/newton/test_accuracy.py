"""A small ‖f‖ is no proof of a small error. Where newtonls is right, we must be right too."""

import numpy as np
import pytest
from models import (
    FACTOR,
    FULL_STEPS,
    GAMG,
    ILU,
    JACOBI,
    LU,
    PCS,
    Model,
    Program,
    Reaction,
    error,
    ours_and_newton,
)
from petsc4py import PETSc
from scipy import sparse
from support import METHODS, Reason

pytestmark = pytest.mark.mpi

LINEAR_SOLVERS = {
    **PCS,
    "cg": f"-ksp_type cg {ILU}",
    "cg-gamg": f"-ksp_type cg {GAMG}",
    "bcgs": f"-ksp_type bcgs {ILU}",
    "fgmres-lu": f"-ksp_type fgmres {FACTOR}",
    "asm": "-pc_type asm",
}


def each(solvers):
    return pytest.mark.parametrize("text", solvers.values(), ids=solvers)


def assert_as_right(ours, newton, floor=1e-6):
    assert newton.reason > 0 and newton.error < 0.1, "the model is too hard for Newton"
    ours.assert_solved(max(min(10 * newton.error, 0.1), floor))


class Penalised(Reaction):
    """A stiff spring holds each point of the edge at its final value."""

    def __init__(self, stiffness):
        super().__init__(20, rate=1.0)
        self.root = 0.1 * (1 + self.X + self.Y**2)
        self.springs = stiffness * self.edge

    def f(self, u):
        return super().f(u) + self.springs * (u - self.root)

    def jacobian(self, u):
        return super().jacobian(u) + sparse.diags(self.springs)


@each(LINEAR_SOLVERS)
@pytest.mark.parametrize("stiffness", [1e10, 1e30])
def test_penalty_rows_do_not_hide_the_interior(stiffness, text):
    run = lambda method: Program(Penalised(stiffness), text, method).solve()  # noqa: E731
    assert_as_right(*ours_and_newton(run))


@pytest.mark.parametrize("method", [*METHODS, "Orthomin"])
def test_penalty_rows_under_every_method(method):
    assert_as_right(*(Program(Penalised(1e12), ILU, m).solve() for m in (method, "newtonls")))


@each({"ilu": ILU, "gamg": GAMG, "cg": f"-ksp_type cg {JACOBI}"})
@pytest.mark.parametrize("extra", ["-snes_rtol 1e-2", FULL_STEPS, "-snes_rtol 0 -snes_atol 1e3"])
def test_penalty_rows_with_loose_tolerances_or_full_steps(extra, text):
    def run(method):
        return Program(Penalised(1e8), f"{text} {extra}", method).solve()

    assert_as_right(*ours_and_newton(run), floor=1e-3)


@each({name: LINEAR_SOLVERS[name] for name in ("lu", "ilu", "jacobi", "bcgs", "asm")})
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_half_of_the_rows_in_other_units(unit, text):
    def run(method):
        model = Reaction(rate=3.0, wind=0.2)
        model.rows = np.where(model.X < 0.5, unit, 1)
        return Program(model, f"{text} {FULL_STEPS}", method).solve()

    assert_as_right(*ours_and_newton(run), floor=1e-5)


@pytest.mark.parametrize("pc", ["lu", "ilu", "jacobi"])
@pytest.mark.parametrize("pattern", ["each", "few", "bands"])
def test_scaled_rows_are_solved_wherever_newton_solves_them(pattern, pc):
    compared, wrong = 0, {}
    for seed in range(8):

        def run(method, seed=seed):
            random = np.random.default_rng(seed)
            model = Reaction(10, rate=random.uniform(1, 30), wind=random.uniform(0, 0.5))
            powers = random.uniform(-8, 8, 100)
            if pattern == "few":
                powers *= random.random(100) < 0.1
            if pattern == "bands":
                powers = powers[:4].repeat(25)
            model.rows = 10**powers
            return Program(model, PCS[pc], method).solve()

        ours, newton = ours_and_newton(run)
        if newton.reason > 0 and newton.error < 1e-4:
            compared += 1
            if ours.reason <= 0 or ours.error > max(10 * newton.error, 1e-5):
                wrong[seed] = ours.reason, ours.error, newton.error
    assert compared >= 4
    assert not wrong


@each({**LINEAR_SOLVERS, "fgmres": f"-ksp_type fgmres {ILU}"})
def test_forced_iteration_follows_a_transient_below_atol(text):
    grid, steps, length = Reaction(20), 8, 10.0
    mode = 1e-4 * np.sin(np.pi * grid.X) * np.sin(np.pi * grid.Y)
    matrix = 1e-8 * (sparse.identity(len(mode)) + length * grid.A)
    previous = mode.copy()
    model = Model(lambda u: matrix @ u - 1e-8 * previous, lambda u: matrix, mode)
    program = Program(model, f"{text} -snes_atol 1e-9 -snes_force_iteration")
    for _ in range(steps):
        assert program.solve().reason > 0
        assert program.iterations >= 1
        previous[:] = program.x
    eigenvalue = 8 * np.sin(np.pi * grid.h / 2) ** 2
    assert error(program.x, mode / (1 + length * eigenvalue) ** steps) < 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spread", [1e3, 1e6, 1e9])
def test_unknowns_of_far_apart_sizes_give_a_root_or_a_failure(spread, method):
    sizes = np.repeat([spread, 1 / spread], 50)
    model = Model(lambda x: (x / sizes) ** 2 - 1, None, 2 * sizes)
    text = "-snes_rtol 0 -snes_atol 1e-9 -snes_max_it 200"
    program = Program(model, text, method, assembled=False).solve()
    assert program.reason < 0 or np.linalg.norm(model.f(program.x)) < 1e-6


@each({"lu": LU, "cg": f"-ksp_type cg {ILU}"})
@pytest.mark.parametrize("stol", [1e-2, 1e-4])
def test_picard_iteration_stops_at_the_stol_of_the_user(stol, text):
    """The matrix freezes the conductivity, so convergence is linear and rtol is far away."""
    n = 60
    slope = (n + 1) * sparse.diags([1.0, -1.0], [0, -1], (n + 1, n), "csr")
    y = np.linspace(0, 1, n + 2)[1:-1]
    root = np.sin(np.pi * y) * (1 + y)

    def frozen(u):
        return slope.T @ sparse.diags((0.01 + (slope @ u) ** 2) ** -0.3) @ slope

    def run(method):
        model = Model(lambda u: frozen(u) @ u - frozen(root) @ root, frozen, root / 10, root)
        return Program(model, f"{text} -snes_rtol 1e-14 -snes_stol {stol}", method).solve()

    ours, newton = ours_and_newton(run)
    ours.assert_solved(5 * stol)
    assert ours.reason == newton.reason == Reason.CONVERGED_SNORM_RELATIVE
    work, newtons_work = (len(p.residuals) + len(p.assemblies) for p in (ours, newton))
    assert work <= 1.5 * newtons_work


SECANT = "secant" if PETSc.Sys.getVersion() >= (3, 24) else "l2"


@each({"lu": LU, "ilu": ILU})
@pytest.mark.parametrize("search", ["basic", "bt", SECANT, "cp", "nleqerr"])
def test_stop_on_increment_repeats_no_residual(search, text):
    def run(method):
        model, repeats = Reaction(10), 0
        stop = f"-snes_rtol 0 -snes_stol 1e-6 -snes_linesearch_type {search}"
        program = Program(model, f"{text} {stop}", method)
        for solve in range(6):
            program.residuals.clear()
            program.solve().assert_solved(1e-5)
            if solve > 1:  # Before that, f is called again to see that it depends on x alone.
                repeats += sum(map(np.array_equal, program.residuals, program.residuals[1:]))
            model.root = 1.1 * model.root
        return repeats

    ours, newton = ours_and_newton(run)
    # PETSc's secant searches repeat a point by themselves, where a step is down to rounding.
    assert ours <= (0 if search in ("basic", "bt") and not newton else 1.5 * newton + 8)
