"""Factors are kept from solve to solve. That saves set-ups, and never changes an answer."""

import numpy as np
import pytest
from models import (
    FULL_STEPS,
    GAMG,
    ILU,
    JACOBI,
    LU,
    TIGHT,
    CountingPC,
    Program,
    Reaction,
    error,
    factorisations,
    fill,
    fill_matrix,
    implicit_stepper,
    march,
    ours_and_newton,
    printed,
)
from scipy import sparse

from snes_nlkrylov import GCRO

pytestmark = pytest.mark.mpi

both_searches = pytest.mark.parametrize("search", ["", FULL_STEPS], ids=["default", "full"])


def drift(program, solves):
    """Similar solves, each from the last answer."""
    for _ in range(solves):
        program.model.root = 1.02 * program.model.root
        program.solve().assert_solved()


def nudge_a_parameter(program):
    program.model.rate *= 1.001


def raise_a_parameter(program):
    program.model.rate *= 1e6


def enlarge_the_residual(program):
    program.model.rows = 1e6


def shrink_the_residual(program):
    program.model.rows = 1e-6


def negate_the_residual(program):
    program.model.rows = -1.0


def turn_on_a_wind(program):
    program.model.A = Reaction(wind=2.0).A


def overwrite_the_matrix(program):
    fill_matrix(program.matrix, sparse.identity(program.vec.size))


def solve_with_another_matrix(program):
    overwrite_the_matrix(program)
    program.ksp.solve(program.vector(1), program.vector(0))


def replace_the_matrix(program):
    retired = program.matrix
    program.replace_matrix()
    retired.scale(np.nan)


def change_the_pc(program):
    program.text = f"{TIGHT} -ksp_type gmres {JACOBI}"
    program.configure(program.text)


def reset_the_pc(program):
    program.ksp.reset()


def change_the_size(program):
    program.snes.reset()
    program.model = Reaction(11)
    program.attach()
    if program.ksp.getPC().getType() == "gamg":
        # In PETSc 3.18 a reset leaves GAMG's levels at their old sizes.
        program.ksp.getPC().setType("none")
        program.configure(program.text)


def take_an_adjoint(program):
    assert program.adjoint_error() < 1e-3


def negate_the_start(program):
    """No norm of x tells this point from the last answer."""
    fill(program.vec, -program.x)


def reverse_the_start(program):
    fill(program.vec, program.x[::-1])


def fail_on_nan(program):
    program.model.rows = np.nan
    assert program.solve().reason < 0
    program.model.rows = 1.0


def fail_far_away(program):
    limit = program.snes.getTolerances()[3]
    program.snes.setTolerances(max_it=1)
    assert program.solve(12 + program.model.start).reason < 0
    program.snes.setTolerances(max_it=limit)
    fill(program.vec, program.model.root)


EVENTS = [
    nudge_a_parameter,
    raise_a_parameter,
    enlarge_the_residual,
    shrink_the_residual,
    negate_the_residual,
    turn_on_a_wind,
    overwrite_the_matrix,
    solve_with_another_matrix,
    replace_the_matrix,
    change_the_pc,
    reset_the_pc,
    change_the_size,
    take_an_adjoint,
    negate_the_start,
    reverse_the_start,
    fail_on_nan,
    fail_far_away,
]


@pytest.mark.parametrize("event", EVENTS)
@pytest.mark.parametrize(
    "text", [LU, f"{LU} {FULL_STEPS}", ILU, GAMG], ids=["lu", "lu-full-steps", "ilu", "gamg"]
)
def test_run_of_solves_survives(text, event):
    def run(method):
        program = Program(Reaction(), f"{text} {TIGHT}", method)
        drift(program, 3)
        event(program)
        drift(program, 1)
        iterations = program.iterations
        drift(program, 1)
        return iterations

    ours, newton = ours_and_newton(run)
    assert ours <= 1.5 * newton + 2


def test_run_of_solves_is_repeatable_to_the_last_bit():
    first, second = (Program(Reaction(), f"{LU} {TIGHT}") for _ in range(2))
    drift(first, 6)
    drift(second, 6)
    np.testing.assert_array_equal(first.residuals, second.residuals)


@both_searches
def test_similar_solves_take_half_of_newtons_set_ups(search):
    def run(method):
        before = factorisations()
        drift(Program(Reaction(), f"{LU} {TIGHT} {search}", method), 12)
        return factorisations() - before

    ours, newton = ours_and_newton(run)
    assert 0 < ours <= newton / 2


@both_searches
@pytest.mark.parametrize(
    "lengths",
    [1e-3 * 1.2 ** np.arange(14), np.repeat([1e-3, 3e-2, 1e-5, 1e-2], 4)],
    ids=["growing", "jumping"],
)
def test_time_steps_take_half_of_newtons_set_ups(lengths, search):
    def run(method):
        before = factorisations()
        state = march(*implicit_stepper(Reaction(), f"{LU} {TIGHT} {search}", method), lengths)
        return state, factorisations() - before

    (state, ours), (newtons_state, newton) = ours_and_newton(run)
    assert error(state, newtons_state) < 1e-7
    assert 0 < ours <= newton / 2


def counted_solves(program, count):
    """The statistics of a cold solve, similar ones and a very different one, and `count`'s rise."""
    for solve in range(5):
        program.model.rate *= 1e4 if solve == 3 else 1
        program.assemblies.clear()
        before = count()
        drift(program, 1)
        yield program.solver.statistics, count() - before


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_statistics_agree_with_the_log(text):
    program, secant_steps = Program(Reaction(), f"{text} {TIGHT}"), 0
    for statistics, set_ups in counted_solves(program, factorisations):
        assert (statistics.jacobians, statistics.set_ups) == (len(program.assemblies), set_ups)
        secant_steps += statistics.secant_steps
    assert secant_steps > 0 or text != LU


@pytest.mark.parametrize("ksp", ["preonly", "gmres"])
def test_statistics_agree_with_a_counting_pc(ksp):
    program, pc = Program(Reaction(8), f"-ksp_type {ksp} {TIGHT}"), CountingPC()
    program.use_pc(pc)
    for statistics, set_ups in counted_solves(program, lambda: pc.set_ups):
        assert statistics.set_ups == set_ups


def test_view_gives_set_ups_and_secant_steps(capfd):
    program = Program(Reaction(), f"{LU} {TIGHT} -snes_view").solve()
    output, statistics = printed(capfd), program.solver.statistics
    assert f" {statistics.set_ups} set-ups" in output
    assert f" {statistics.secant_steps} secant steps" in output


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_monitor_says_why_each_set_up_happened(text):
    records = []
    program = Program(Reaction(), f"{text} {TIGHT}", GCRO(monitor=records.append))
    for _, set_ups in counted_solves(program, factorisations):
        notes = [note for r in records for note in r.notes if note.startswith("set-up: ")]
        assert len(notes) == set_ups
        assert all(note.removeprefix("set-up: ") for note in notes)
        records.clear()
