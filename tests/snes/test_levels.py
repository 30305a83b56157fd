"""Each solve gets the highest level that is safe and pays, and says which."""

from ctypes import CFUNCTYPE, c_int, c_void_p

import numpy as np
import pytest
from models import (
    GAMG,
    ILU,
    LU,
    CountingPC,
    Program,
    Reaction,
    call,
    error,
    factorisations,
    get,
    level_of,
    printed,
)
from petsc4py import PETSc
from support import keep

pytestmark = pytest.mark.mpi

AUTO = "-snes_nlkrylov_level auto"
_NO_CHECK = CFUNCTYPE(c_int, *[c_void_p] * 5)(lambda *_: 0)


def march(program, solves=6):
    """Returns the iterations of each solve."""
    iterations = []
    for _ in range(solves):
        program.solve().assert_solved(1e-6)
        iterations.append(program.iterations)
        program.model.root = 1.02 * program.model.root
    return iterations


def add_check(program):
    search = c_void_p(get("SNESGetLineSearch", c_void_p, program.snes))
    call("SNESLineSearchSetPreCheck", search, _NO_CHECK, None)


@pytest.mark.parametrize(
    "n, text, level, cause",
    [
        (8, "", "plain", "unknowns"),
        (48, "", "shortcuts", "nothing"),
        (8, "-snes_nlkrylov_m 10", "shortcuts", "nothing"),
        (8, "-snes_nlkrylov_recycle", "shortcuts", "nothing"),
        (8, "-snes_nlkrylov_costs 1,2,3,1", "shortcuts", "nothing"),
        (8, "-snes_nlkrylov_level linear", "linear", "-snes_nlkrylov_level"),
        (48, "-snes_nlkrylov_level plain", "plain", "-snes_nlkrylov_level"),
        (48, "-snes_lag_jacobian 1", "linear", "-snes_lag_jacobian"),
        (8, "-snes_nlkrylov_level shortcuts -snes_lag_jacobian 2", "plain", "-snes_lag_jacobian"),
        (8, "-snes_nlkrylov_level shortcuts -snes_mf_operator", "linear", "-snes_mf_operator"),
    ],
)
def test_the_view_shows_the_level_and_why(n, text, level, cause, capfd):
    program = Program(Reaction(n), f"{AUTO} {ILU} {text}")
    program.solve().assert_solved(1e-5)
    shown = level_of(program, capfd)
    assert shown[0] == level
    assert cause in shown[1]


@pytest.mark.parametrize("pc", [LU, ILU, GAMG])
def test_the_plain_level_gives_newtons_bits_and_counts_its_work(pc):
    text = f"{AUTO} {pc} -snes_linesearch_type bt"
    ours, newton = (Program(Reaction(8), text, method) for method in ("GCRO", "newtonls"))
    assert march(ours) == march(newton)
    assert np.array_equal(ours.residuals, newton.residuals)
    counts = ours.solver.statistics
    assert counts.jacobians == counts.set_ups == newton.iterations
    assert counts.inner_steps == newton.snes.getLinearSolveIterations()


def on_a_grid(n, text, method="GCRO"):
    grid = keep(PETSc.DMDA().create((n * n,), stencil_width=1))
    return Program(Reaction(n), f"{text} -snes_linesearch_type bt", method, dm=grid)


def test_a_small_grid_under_a_cheap_pc_is_left_to_petsc_until_it_is_solved_again(capfd):
    ours, newton = (on_a_grid(48, f"{AUTO} {ILU}", method) for method in ("GCRO", "newtonls"))
    assert march(ours, 1) == march(newton, 1)
    assert np.array_equal(ours.residuals, newton.residuals)
    assert level_of(ours, capfd)[1].startswith("a lone solve on a small DMDA")
    march(ours, 1)
    assert level_of(ours, capfd)[0] == "shortcuts"


@pytest.mark.parametrize(
    "n, text",
    [(128, f"{AUTO} {ILU}"), (48, f"{AUTO} {LU}"), (48, f"{ILU} -snes_nlkrylov_level shortcuts")],
    ids=["large", "dear PC", "asked for"],
)
def test_other_lone_solves_on_a_grid_keep_their_level(n, text, capfd):
    program = on_a_grid(n, text)
    program.solve().assert_solved(1e-5)
    assert level_of(program, capfd)[0] == "shortcuts"


def test_bounds_that_are_set_in_a_series_of_small_solves_hold():
    program = Program(Reaction(8), f"{AUTO} {LU}")
    march(program, 3)
    program.snes.setVariableBounds(program.vector(-1), program.vector(0.5))
    assert program.solve().reason > 0
    assert program.x.max() == 0.5


@pytest.mark.parametrize(
    "habit",
    [
        lambda program: program.snes.setUpdate(lambda *_: None),
        add_check,
        lambda program: program.configure("-snes_lag_jacobian 1"),
    ],
    ids=["hook", "check", "lag of 1"],
)
def test_the_linear_level_keeps_the_factors_and_newtons_assemblies(habit, capfd):
    def run(method):
        program = Program(Reaction(24), f"{LU} -snes_linesearch_type bt", method, prepare=habit)
        program.solve()
        before, program.model.root = factorisations(), 1.02 * program.model.root
        return program, march(program), factorisations() - before

    (ours, iterations, set_ups), (_, newtons_iterations, newtons) = run("GCRO"), run("newtonls")
    assert level_of(ours, capfd)[0] == "linear"
    assert iterations == newtons_iterations
    assert set_ups < newtons / 2


def test_shortcuts_save_assemblies_too():
    ours, newton = (Program(Reaction(24), LU, method) for method in ("GCRO", "newtonls"))
    march(ours, 10), march(newton, 10)
    assert len(ours.assemblies) < 0.7 * len(newton.assemblies)


@pytest.mark.parametrize("pc", [LU, ILU, GAMG])
def test_watching_the_inner_solve_changes_no_bit(pc, capfd):
    plain, watched = (
        Program(Reaction(12), f"{pc} {text}")
        for text in ("", "-nlkrylov_ksp_monitor -nlkrylov_ksp_view")
    )
    assert march(plain) == march(watched)
    assert np.array_equal(plain.x, watched.x)
    assert "KSP Residual norm" in printed(capfd)


def test_a_monitor_finds_the_vectors_of_the_ksp_and_may_solve_with_it():
    program, gaps = Program(Reaction(12), LU), []

    def monitor(snes, iteration, norm):
        if iteration:
            assert program.ksp.getSolution().norm() > 0 < program.ksp.getRhs().norm()
            load, response, image = (program.vector(1) for _ in range(3))
            program.ksp.solve(load, response)
            program.matrix.mult(response, image)
            gaps.append((image - load).norm())

    program.snes.setMonitor(monitor)
    march(program)
    assert max(gaps) < 1e-10


@pytest.mark.parametrize("text", ["-snes_ksp_ew", "-ksp_max_it 4 -ksp_convergence_test skip"])
def test_loose_linear_solves_that_the_user_asks_for_stay_loose(text):
    def run(method):
        program = Program(Reaction(12), f"{ILU} {text} -snes_linesearch_type basic", method)
        program.solve().assert_solved(1e-5)
        return program.snes.getLinearSolveIterations()

    assert run("GCRO") <= 1.15 * run("newtonls")


@pytest.mark.parametrize("grows", [False, True])
def test_a_pattern_that_grows_under_gamg_gets_a_new_pc(grows):
    """The links are too weak to age the PC, so it is kept if they join no new unknowns."""
    model = Reaction(12)
    program = Program(model, GAMG)
    march(program, 3)
    for far in range(20, 24):
        links, other = model.A.tolil(), far if grows else 1
        links[0, other] = links[other, 0] = links[0, other] - 1e-6
        model.A = links.tocsr()
        march(program, 1)
        assert program.solver.statistics.set_ups == grows


def test_the_set_ups_that_are_counted_are_the_pcs_own():
    pc, counted = CountingPC(), 0
    program = Program(Reaction(12), prepare=lambda program: program.use_pc(pc))
    for _ in range(5):
        march(program, 1)
        counted += program.solver.statistics.set_ups
    assert counted == pc.set_ups
    assert error(program.x, program.model.root / 1.02) < 1e-6
