"""The application's word is final, and it sees what newtonls would show it."""

import re

import numpy as np
import pytest
from models import FACTOR, FULL_STEPS, ILU, LU, Program, Reaction, fill, printed, whole
from situations import Slab, record_iterates
from support import Reason

pytestmark = pytest.mark.mpi

SOLVERS = {"lu": (LU, True), "ilu": (ILU, True), "mf": ("-snes_mf", False)}
every_solver = pytest.mark.parametrize("text, assembled", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_the_hook_runs_before_every_step(text):
    model, visited = Reaction(8), []
    program = Program(model, f"{text} {FULL_STEPS}")
    program.snes.setUpdate(lambda snes, i: visited.append((i, len(program.residuals))))
    for _ in range(4):
        visited.clear()
        program.solve().assert_solved(1e-6)
        assert [i for i, _ in visited] == list(range(program.iterations))
        # Between two calls there is room for a rejected shortcut and Newton's step, and no more.
        for (_, a), (_, b) in zip(visited, [*visited[1:], (0, len(program.residuals))]):
            points = {x.tobytes() for x in program.residuals[a:b]}
            assert len(points - {program.residuals[a - 1].tobytes()}) <= 3
        model.root = 1.1 * model.root


def test_a_hook_steers_the_load_round_a_fold():
    """The hook holds the mean temperature. A step without it converges at a frozen load."""
    slab, target = Slab(0.0, load=0.5), 0.0
    program = Program(slab, f"{LU} {FULL_STEPS} -snes_rtol 0 -snes_atol 1e-11 -snes_stol 0").solve()

    def steer(snes, iteration):
        if iteration == 0:
            return
        u, solution = whole(snes.getSolution()), program.vector(0)
        program.ksp.solve(program.vector(slab.heat(u)), solution)
        response = whole(solution)
        change = (target - u.mean()) / response.mean()
        slab.load += change
        fill(snes.getSolution(), u + change * response)
        snes.computeFunction(snes.getSolution(), snes.getFunction()[0])

    program.snes.setUpdate(steer)
    before = np.zeros(len(slab.start) + 1)
    for target in np.arange(0.08, 1.5, 0.05):
        here = np.r_[program.x, slab.load]
        ahead = (target - here[:-1].mean()) / (here - before)[:-1].mean()
        before, (*start, slab.load) = here, here + ahead * (here - before)
        assert program.solve(start).reason > 0
        assert np.linalg.norm(slab.f(program.x)) < 1e-11
        assert program.x.mean() == pytest.approx(target, abs=1e-4)
    assert slab.load < 0.9 * slab.fold()


@every_solver
def test_what_a_hook_writes_into_x_stands(text, assembled):
    """The hook moves the solve to the hot branch, far from where its steps were leading."""
    slab = Slab(0.2, load=4.2)
    hot = 60 * np.sin(np.pi * slab.h * np.arange(1, 25))

    def move(snes, iteration):
        if iteration == 1:
            snes.computeFunction(fill(snes.getSolution(), hot), snes.getFunction()[0])

    program = Program(slab, f"{text} {FULL_STEPS}", assembled=assembled)
    program.snes.setUpdate(move)
    assert program.solve().reason > 0
    assert np.linalg.norm(slab.f(program.x)) < 1e-8 and program.x.max() > 2 * Slab.COOL


@every_solver
def test_an_own_test_on_the_step_ends_the_solve(text, assembled):
    model, accepted = Reaction(8), []
    program = Program(model, text, assembled=assembled)

    def test(snes, iteration, norms):
        if iteration == 0 or norms[1] > 1e-4:
            return 0
        accepted.append(whole(snes.getSolution()))
        return Reason.CONVERGED_SNORM_RELATIVE

    program.snes.setConvergenceTest(test)
    for _ in range(4):
        accepted.clear()
        program.solve().assert_solved(1e-4)
        assert program.reason == Reason.CONVERGED_SNORM_RELATIVE
        assert len(accepted) == 1 and np.array_equal(accepted[0], program.x)
        model.root = 1.1 * model.root


@every_solver
@pytest.mark.parametrize(
    "reason", ["CONVERGED_SNORM_RELATIVE", "CONVERGED_FNORM_ABS", "DIVERGED_FUNCTION_DOMAIN"]
)
def test_a_reason_that_the_test_gives_far_from_the_root_stands(text, assembled, reason):
    reason, calls = getattr(Reason, reason), []
    program = Program(Reaction(8), text, assembled=assembled)
    program.snes.setConvergenceTest(lambda snes, i, norms: calls.append(i) or reason * (i == 1))
    assert program.solve().reason == reason
    assert calls == [0, 1]


@every_solver
def test_a_reason_that_a_monitor_gives_stands(text, assembled):
    def outcome(method):
        program = Program(Reaction(8), text, method, assembled)
        program.snes.setMonitor(lambda snes, i, norm: i == 1 and snes.setConvergedReason(reason))
        return program.solve().reason, program.iterations

    reason = Reason.DIVERGED_MAX_IT
    ours = outcome("GCRO")
    if assembled and outcome("newtonls")[0] > 0:
        # Newton's loop in PETSc 3.18 tests after its monitors, and overwrites their reason.
        assert ours[0] > 0
    else:
        assert ours == (reason, 1)


@every_solver
def test_what_the_test_writes_into_the_root_stands(text, assembled):
    """As when a pressure is given a mean of zero."""
    program, written = Program(Reaction(8), text, assembled=assembled), []

    def test(snes, iteration, norms):
        if norms[2] > 1e-8:
            return 0
        snes.getSolution().shift(1.0)
        written.append(whole(snes.getSolution()))
        return Reason.CONVERGED_FNORM_ABS

    program.snes.setConvergenceTest(test)
    assert program.solve().reason > 0
    assert np.array_equal(program.x, written[-1])


@every_solver
def test_monitors_and_tests_find_the_iterate_in_the_snes_own_vectors(text, assembled):
    model, seen = Reaction(8), []
    program = Program(model, text, assembled=assembled)
    function = program.snes.getFunction()[0]

    def look(snes, norm):
        is_own = snes.getSolution() == program.vec and snes.getFunction()[0] == function
        seen.append((is_own, program.x, whole(function), norm))

    def test(snes, iteration, norms):
        look(snes, norms[2])
        return Reason.CONVERGED_FNORM_ABS * (norms[2] < 1e-8)

    program.snes.setMonitor(lambda snes, i, norm: look(snes, norm))
    program.snes.setConvergenceTest(test)
    program.solve().assert_solved()
    assert len(seen) > 2
    for is_own, x, f, norm in seen:
        assert is_own and np.array_equal(f, model.f(x))
        assert norm == pytest.approx(np.linalg.norm(f), rel=1e-10)


def test_the_jacobian_is_asked_for_at_the_solution_vector():
    """Differenced operators, and callbacks that ignore their argument, read the point there."""
    program, agreed = Program(Reaction(8), ILU), []
    path = record_iterates(program)
    program.after_assembly = lambda: agreed.append(
        np.array_equal(whole(program.snes.getSolution()), program.assemblies[-1])
    )
    program.solve().assert_solved(1e-6)
    assert agreed and all(agreed)
    assert np.array_equal(path[-1], program.x)


def test_the_ksp_monitor_prints_no_invented_residual(capfd):
    """GMRES leaves rounding errors after one step on new factors, and more on old ones."""
    Program(Reaction(10, wind=0.3), f"{FACTOR} -ksp_monitor").solve().assert_solved()
    norms = [float(n) for n in re.findall(r"KSP Residual norm (\S+)", printed(capfd))]
    assert norms and min(norms) > 0
