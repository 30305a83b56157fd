"""Before a failure is reported, plain Newton has had its turn, and the failure is not costly."""

import numpy as np
import pytest
from models import (
    FULL_STEPS,
    LU,
    PCS,
    Model,
    Program,
    Reaction,
    error,
    factorisations,
    ours_and_newton,
)
from scipy import sparse
from situations import Slab, near_the_fold, polish, record_iterates

pytestmark = pytest.mark.mpi

SOLVERS = {**{name: (text, True) for name, text in PCS.items()}, "mf": ("-snes_mf", False)}


@pytest.mark.parametrize("text, assembled", SOLVERS.values(), ids=SOLVERS)
def test_a_limit_that_just_suffices_for_newton_suffices(text, assembled):
    model = Reaction(8, rate=300.0, wind=0.5)
    ours, newton = (Program(model, text, m, assembled) for m in ("GCRO", "newtonls"))
    for size in 1.0, 1.5, 0.3:
        model.root, start = size * model.root, ours.x
        newton.solve(start).assert_solved(1e-6)
        ours.snes.setTolerances(max_it=newton.iterations)
        ours.solve().assert_solved(1e-6)


def test_newton_finds_a_root_from_which_every_other_step_leads_away():
    """Newton's wild full steps reach the root, past a minimum of |f| that holds any descent."""
    model = Model(
        lambda x: x**3 - 3 * x + 3, lambda x: sparse.diags(3 * x * x - 3), np.full(4, 2.0)
    )
    model.root = np.full(4, np.roots([1, 0, -3, 3]).real.min())
    text = f"{LU} {FULL_STEPS} -snes_divergence_tolerance 1e30"
    newton = Program(model, text, "newtonls").solve()
    newton.assert_solved()
    Program(model, f"{text} -snes_max_it {newton.iterations}").solve().assert_solved()


@pytest.mark.parametrize("search", ["bt", "basic", "cp"])
def test_a_failed_solve_has_tried_newtons_iterates_from_its_start(search):
    text = f"{LU} -snes_linesearch_type {search} -snes_max_it 4"
    program, limit = near_the_fold(0.0, f"{text} -snes_rtol 1e-5")
    start, program.model.load = program.x, 1.2 * limit
    newton = Program(program.model, text, "newtonls")
    path = record_iterates(newton)
    assert newton.solve(start).reason < 0 and len(path) > 1
    program.residuals.clear()
    assert program.solve().reason < 0
    for point in path[1:]:
        assert any(error(tried, point) < 1e-6 for tried in program.residuals)


def test_a_raised_limit_outlasts_a_plateau():
    """The program caps its steps, and the residual is flat for the first two hundred of them."""
    model = Model(
        lambda x: (x - 1) / np.hypot(x - 1, 1),
        lambda x: sparse.diags(np.hypot(x - 1, 1) ** -3),
        np.linspace(28, 30, 4),
        np.ones(4),
    )

    def cap(x, step):
        step.scale(min(1, 0.1 / step.norm(3)))
        return True

    program = Program(model, f"{LU} -snes_linesearch_type bt -snes_max_it 1000")
    program.snes.setLineSearchPreCheck(cap)
    program.solve().assert_solved()


def test_a_raised_limit_outlasts_a_long_run_of_damped_steps():
    """Each term of this convex energy is nearly a kink, so backtracking keeps the steps short."""
    n, width = 60, 1e-6
    D = np.diff(np.eye(n), axis=0)
    signal = np.sign(np.sin(np.linspace(1, 9, n))) + np.random.default_rng(0).normal(0, 0.2, n)
    model = Model(
        lambda u: u - signal + D.T @ (D @ u / np.hypot(D @ u, width)),
        lambda u: np.eye(n) + (D.T * (width**2 / np.hypot(D @ u, width) ** 3)) @ D,
        signal,
    )
    text = f"{LU} -snes_linesearch_type bt -snes_max_it 3000 -snes_max_funcs 100000"
    program = Program(model, text).solve()
    assert program.reason > 0
    assert error(program.x, polish(model, program.x, 3)) < 1e-5


@pytest.mark.parametrize("search", ["", FULL_STEPS])
def test_a_hopeless_step_costs_about_twice_newtons(search):
    def run(method):
        program, limit = near_the_fold(0.0, f"{LU} {search} -snes_max_it 10", method)
        start, before = program.x, factorisations()
        program.residuals.clear(), program.assemblies.clear()
        for program.model.load in limit * np.array([1.5, 1.2, 1.05]):
            assert program.solve(start).reason < 0
        return np.array(
            [factorisations() - before, len(program.assemblies), len(program.residuals)]
        )

    ours, newton = ours_and_newton(run)
    assert np.all(ours <= 2.5 * newton)


def test_last_resorts_keep_within_the_users_limit():
    """There is no root. Shortcuts, Newton and the last resorts may each use the limit once."""
    limit, before = 8, factorisations()
    program = Program(Slab(0.0, load=5.0), f"{LU} -snes_max_it {limit}").solve()
    assert program.reason < 0 and program.iterations <= limit
    assert factorisations() - before <= 3 * limit
