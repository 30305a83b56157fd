"""A solve that goes on from the last root stays on its path, and Newton's failure is the answer."""

import numpy as np
import pytest
from models import ILU, LU, Model, Program, implicit_stepper, whole
from scipy import sparse
from situations import Slab, near_the_fold, polish, second_difference

pytestmark = pytest.mark.mpi

SOLVERS = {"lu": (LU, True), "ilu": (ILU, True), "mf": ("-snes_mf", False)}
every_solver = pytest.mark.parametrize("text, assembled", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize("limit", ["", "-snes_max_it 10"], ids=["default-limit", "own-limit"])
def test_a_step_beyond_the_fold_fails_where_newtons_does(text, assembled, limit):
    program, fold = near_the_fold(0.2, f"{text} {limit}", assembled=assembled)
    newton = Program(program.model, f"{text} {limit}", "newtonls", assembled)
    last, failures = program.x, 0
    # Every try but the first follows a failure, and goes on from the root all the same.
    for program.model.load in fold * np.array([1.04, 1.02, 1.01]):
        if newton.solve(last).reason < 0:
            failures += 1
            assert program.solve(last).reason < 0
    assert failures


@every_solver
def test_halving_the_step_finds_the_limit_load(text, assembled):
    slab = Slab(0.2)
    program = Program(slab, f"{text} -snes_max_it 8", assembled=assembled)
    reached, last, stride = 0.0, slab.start, 0.8
    while stride > 0.01:
        slab.load = reached + stride
        if program.solve(last).reason > 0:
            reached, last = slab.load, program.x
            assert last.max() < Slab.COOL
        else:
            stride /= 2
    assert reached == pytest.approx(slab.fold(), rel=0.01)


@every_solver
def test_a_predicted_start_does_not_cross_to_the_mirrored_branch(text, assembled):
    """A buckled strut is unloaded ever more slowly, so its last change leads through zero."""
    n, load = 12, 9.0
    A = 0.01 * second_difference(n)
    model = Model(
        lambda u: A @ u + u**3 - load * u,
        lambda u: A + sparse.diags(3 * u * u - load),
        np.full(n, 6.5),
    )
    program = Program(model, text, assembled=assembled)
    for load in 36.0, 20.0, 9.0, 1.0, 0.8, 0.7:
        model.root = polish(model, np.full(n, np.sqrt(load)))
        program.solve().assert_solved(1e-5)


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_a_time_step_that_newton_fails_is_left_to_the_stepper(text):
    """Even in its first step, a stepper wants a shorter step and not the hot root of a long one."""
    slab = Slab(0.2)
    slab.load = 1.03 * slab.fold()
    for method in "newtonls", "GCRO":
        ts, u = implicit_stepper(slab, f"{text} -ts_error_if_step_fails 0", method)
        ts.setTimeStep(1e3)
        ts.setMaxSteps(1)
        ts.setMaxSNESFailures(1)
        ts.solve(u)
        assert ts.getSNESFailures() > 0
        assert whole(u).max() < Slab.COOL
