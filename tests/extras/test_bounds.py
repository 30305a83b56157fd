"""Variable bounds: the complementarity problem that vinewtonrsls solves."""

import re
from ctypes import c_void_p

import numpy as np
import pytest
from models import (
    FULL_STEPS,
    GAMG,
    ILU,
    JACOBI,
    LU,
    PCS,
    THREE_POINTERS,
    TIGHT,
    Program,
    Reaction,
    call,
    error,
    fill,
    implicit_stepper,
    march,
    printed,
    whole,
)
from petsc4py import PETSc
from problems.obstacle import Obstacle
from support import PAPER, every_method, flags, raises, solve

pytestmark = pytest.mark.mpi

PEER = "vinewtonrsls"
FAR = PETSc.INFINITY
JACOBIANS = {
    "lu": (LU, True),
    "ilu": (ILU, True),
    "none": ("", False),
    "mf": ("-snes_mf", False),
    "mf_operator": (f"-snes_mf_operator {ILU}", True),
}
every_jacobian = pytest.mark.parametrize("text, assembled", JACOBIANS.values(), ids=JACOBIANS)


class Boxed(Reaction):
    """The answer is the free root cut off at the bounds, which a force presses it against."""

    def __init__(self, lower=-FAR, upper=FAR):
        super().__init__(10, wind=0.2)
        self.free = 1.5 * np.sin(2 * np.pi * self.X) * np.sin(np.pi * self.Y)
        self.limit(lower, upper)
        self.start = np.clip(self.start, self.lower, self.upper)

    def limit(self, lower, upper):
        self.lower, self.upper = (np.zeros(len(self.free)) + b for b in (lower, upper))
        self.root = np.clip(self.free, self.lower, self.upper)

    def f(self, u):
        return super().f(u) + self.root - self.free

    def holds(self, points):
        return bool(np.all((self.lower <= points) & (points <= self.upper)))


PINNED = np.arange(100) % 7 == 0
BOXES = {
    "lower": (0.0, FAR),
    "upper": (-FAR, 0.3),
    "both": (-0.5, 0.8),
    "narrow": (0.25, 0.25 + 1e-6),
    "narrower than a difference": tuple(
        np.where(PINNED, *b) for b in ((1, -FAR), (1 + 1e-10, FAR))
    ),
    "equal": tuple(np.where(PINNED, 0.4, far) for far in (-FAR, FAR)),
    "all equal": (0.4, 0.4),
    "never met": (-5.0, 5.0),
    "infinite": (-FAR, FAR),
}


def set_bounds(program):
    model = program.model
    program.snes.setVariableBounds(program.vector(model.lower), program.vector(model.upper))


def bounded(model, text="", method="GCRO", assembled=True):
    return Program(model, f"{TIGHT} {text}", method, assembled, set_bounds)


def assert_solved_within(program):
    program.assert_solved()
    assert program.model.holds(program.x)


def copying(lower, upper):
    """A C callback that hands out these bounds."""

    def compute(owner, *targets):
        for source, target in zip((lower, upper), targets):
            call("VecCopy", source, c_void_p(target))
        return 0

    return THREE_POINTERS(compute)


def by_vectors(snes, lower, upper):
    snes.setVariableBounds(lower, upper)


def by_callback(snes, lower, upper):
    snes.setAttr("bounds", callback := copying(lower, upper))
    call("SNESVISetComputeVariableBounds", snes, callback)


def by_dm(snes, lower, upper):
    snes.setAttr("bounds", callback := copying(lower, upper))
    call("DMSetVariableBounds", snes.getDM(), callback)


def obstacle(text, method="GCRO", jacobian="assembled", source=by_vectors):
    problem = Obstacle(17)
    bounds = problem.bounds()
    text = f"-snes_stol 0 {text}"
    result = solve(problem, text, method, jacobian, lambda snes: source(snes, *bounds))
    assert result.reason > 0
    passed, verdict = problem.check(result.vec)
    assert passed, verdict
    assert np.all(result.x >= problem.gather(bounds[0]))
    return result.x


@pytest.fixture(scope="module")
def membrane():
    return obstacle(LU, PEER)


@pytest.mark.parametrize("source", [by_vectors, by_callback, by_dm])
@pytest.mark.parametrize("text, jacobian", [(LU, "assembled"), ("-snes_mf", "differences")])
def test_sources_of_bounds(text, jacobian, source, membrane):
    assert error(obstacle(text, "GCRO", jacobian, source), membrane) < 1e-7


@pytest.mark.parametrize("source", [by_vectors, by_callback])
def test_bounds_set_before_the_type(source):
    model = Boxed(*BOXES["both"])
    program = Program(model, f"{LU} {TIGHT}", "newtonls")
    source(program.snes, program.vector(model.lower), program.vector(model.upper))
    program.configure(flags())
    assert_solved_within(program.solve())


OBSTACLE_SOLVERS = {
    **{name: (text, "assembled") for name, text in PCS.items()},
    "cg": (f"-ksp_type cg {ILU}", "assembled"),
    "mg": ("-pc_type mg -pc_mg_levels 3", "assembled"),
    "mg-galerkin": ("-pc_type mg -pc_mg_levels 3 -pc_mg_galerkin pmat", "assembled"),
    "no-jacobian": ("", "differences"),
    "mf_operator": (f"-snes_mf_operator {JACOBI}", "assembled"),
    "colouring": (f"-snes_fd_color {LU}", "differences"),
    "colouring-for-the-pc": (GAMG, "differences"),
}


@pytest.mark.parametrize("text, jacobian", OBSTACLE_SOLVERS.values(), ids=OBSTACLE_SOLVERS)
def test_obstacle(text, jacobian, membrane):
    assert error(obstacle(text, "GCRO", jacobian), membrane) < 1e-7


@every_method
@pytest.mark.parametrize("text, assembled", [(LU, True), (ILU, True), ("-snes_mf", False)])
def test_every_method(text, assembled, method):
    assert_solved_within(bounded(Boxed(*BOXES["both"]), text, method, assembled).solve())


@every_jacobian
@pytest.mark.parametrize("box", BOXES)
def test_callbacks_are_never_called_outside(box, text, assembled):
    model = Boxed(*BOXES[box])
    program = bounded(model, text, assembled=assembled).solve()
    assert_solved_within(program)
    assert model.holds(program.residuals + program.assemblies)


@pytest.mark.parametrize("search", [FULL_STEPS, "-snes_linesearch_type bt", "pre-check"])
@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_line_search_of_the_user_keeps_within(text, search):
    model, checks = Boxed(*BOXES["both"]), []
    program = bounded(model, f"{text} {search.removeprefix('pre-check')}")
    if search == "pre-check":
        program.snes.setLineSearchPreCheck(lambda x, step: bool(checks.append(1)))
    assert_solved_within(program.solve())
    assert model.holds(program.residuals)
    assert checks or search != "pre-check"


@every_jacobian
def test_start_outside_is_projected(text, assembled):
    model = Boxed(*BOXES["both"])
    start = np.random.default_rng(0).uniform(-4, 4, 100)
    program = bounded(model, text, assembled=assembled).solve(start)
    np.testing.assert_array_equal(program.residuals[0], np.clip(start, model.lower, model.upper))
    assert_solved_within(program)


@pytest.mark.parametrize("text", PCS.values(), ids=PCS)
@pytest.mark.parametrize("how", ["new vectors", "in place"])
def test_bounds_change_between_solves(how, text):
    model = Boxed(*BOXES["lower"])
    program = Program(model, f"{text} {TIGHT}")
    lower, upper = program.vector(model.lower), program.vector(model.upper)
    program.snes.setVariableBounds(lower, upper)
    for box in "lower", "both", "equal", "infinite", "upper":
        # Under the same load, projecting the last answer might be all there is to do.
        model.free = 1.1 * model.free
        model.limit(*BOXES[box])
        if how == "in place":
            fill(lower, model.lower)
            fill(upper, model.upper)
        else:
            set_bounds(program)
        program.residuals.clear()
        assert_solved_within(program.solve())
        assert model.holds(program.residuals)


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_bounds_of_a_time_stepper(text):
    def run(method):
        model, points = Boxed(*BOXES["both"]), []
        ts, u = implicit_stepper(model, f"{text} {TIGHT}", method, points.append)
        bounds = [fill(u.duplicate(), bound) for bound in (model.lower, model.upper)]
        call("TSVISetVariableBounds", ts, *bounds)
        state = march(ts, u, 2e-3 * 1.3 ** np.arange(6))
        assert model.holds([*points, state])
        assert (state.min(), state.max()) == BOXES["both"]
        return state

    assert error(run("GCRO"), run(PEER)) < 1e-7


@pytest.mark.parametrize("text, assembled", [(LU, True), ("", False)])
@pytest.mark.parametrize("lower, upper", [(0.9, 0.8), (np.nan, 0.8), (-0.5, np.nan)])
def test_bad_bound_on_one_rank_is_an_error_on_all(lower, upper, text, assembled):
    model = Boxed(*BOXES["both"])
    model.lower[-1], model.upper[-1] = lower, upper
    program, start = bounded(model, text, assembled=assembled), np.linspace(-3, 3, 100)
    with raises(ValueError, "bound"):
        program.solve(start)
    np.testing.assert_array_equal(program.x, start)
    assert not program.residuals


def test_paper_preset_refuses_bounds():
    with raises(ValueError, "bounds"):
        bounded(Boxed(*BOXES["both"]), PAPER).solve()


def reduced_norm(model, x):
    """Without the rows that push an unknown against the bound at which it lies."""
    f = model.f(x)
    held = ((x <= model.lower + 1e-8) & (f > 0)) | ((x >= model.upper - 1e-8) & (f < 0))
    return np.linalg.norm(f[~held])


@every_jacobian
@pytest.mark.parametrize("box", ["lower", "both"])
def test_monitors_and_tests_see_the_reduced_norm(box, text, assembled):
    model, monitored, expected, tested = Boxed(*BOXES[box]), [], [], []
    program = bounded(model, text, assembled=assembled)

    def monitor(snes, iteration, norm):
        monitored.append(norm)
        expected.append(reduced_norm(model, whole(snes.getSolution())))

    def test(snes, iteration, norms):
        tested.append(norms[2])
        return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS if norms[2] < 1e-9 else 0

    program.snes.setMonitor(monitor)
    program.snes.setConvergenceTest(test)
    assert_solved_within(program.solve())
    assert monitored == pytest.approx(expected, rel=1e-9)
    assert tested == monitored == list(program.snes.getConvergenceHistory()[0])
    assert np.linalg.norm(model.f(program.x)) > 1


def test_vi_monitor(capfd):
    program = bounded(Boxed(*BOXES["both"]), f"{LU} -snes_vi_monitor").solve()
    norms = re.findall(r"SNES VI Function norm ([-+.\de]+)", printed(capfd))
    history = program.snes.getConvergenceHistory()[0]
    assert list(map(float, norms)) == pytest.approx(list(history), rel=1e-4)


def loosely_bounded(model, text):
    program = Program(model, text)
    program.snes.setVariableBounds(program.vector(-100), program.vector(100))
    return program


@pytest.mark.parametrize("pc", [LU, GAMG])
@pytest.mark.parametrize("has_own_operator", [False, True])
def test_the_ksp_answers_for_the_root_after_each_bounded_solve(pc, has_own_operator):
    model = Reaction(8)
    program = loosely_bounded(model, f"{pc} -ksp_type gmres -ksp_rtol 1e-9")
    if has_own_operator:
        operator = program.matrix.duplicate(copy=True)
        program.snes.setJacobian(program.assemble, operator, program.matrix)
        program.after_assembly = lambda: program.matrix.copy(operator)
    for _ in range(3):
        model.root = 1.02 * model.root
        program.solve().assert_solved(1e-6)
        assert error(program.assemblies[-1], program.x) < 1e-3
        answer, last = program.vector(0), model.jacobian(program.assemblies[-1])
        program.ksp.solve(program.vector(1), answer)
        np.testing.assert_allclose(last @ whole(answer), 1, atol=1e-5)


def test_factoring_in_place_is_refused():
    program = loosely_bounded(Reaction(4), "-pc_type lu -pc_factor_in_place")
    with pytest.raises((ValueError, PETSc.Error)) as caught:
        program.solve()
    assert "-pc_factor_in_place" in str(caught.value.__cause__ or caught.value)
