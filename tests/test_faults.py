"""Whatever goes wrong, the status is true, all ranks share it, and x is an accepted iterate."""

import traceback

import numpy as np
import pytest
from problems import hard_starts
from problems.bratu import Bratu
from problems.hard_starts import SmallSystem
from support import (
    METHODS,
    NOT_FINITE,
    PAPER,
    WORLD,
    Dense,
    Reason,
    assert_root,
    cubic,
    flags,
    keep,
    linear,
    options,
    raises,
    solve,
    solve_with,
)

from snes_nlkrylov import _petsc

pytestmark = pytest.mark.mpi
every_method = pytest.mark.parametrize("method", [*METHODS, "Orthomin"])
both_presets = pytest.mark.parametrize("preset", ["", PAPER], ids=["default", "paper"])
LAST_RANK = WORLD.rank == WORLD.size - 1


def flag_domain_error(snes):
    _petsc._call("SNESSetFunctionDomainError", snes)


@every_method
@both_presets
def test_tiny_step_with_a_large_residual_is_no_success(method, preset):
    functions = lambda x: [x[0] - 1e9, x[1] ** 3 - 1], lambda x: np.diag([1, 3 * x[1] ** 2])
    assert_root(solve(Dense(*functions, [1e9, 3.0]), preset, method, "exact"), [1e9, 1])


def test_tiny_step_with_differenced_products():
    assert_root(solve(SmallSystem(lambda x: [x[0] - 1e9, x[1] ** 3 - 1], [1e9, 3.0])), [1e9, 1])


@every_method
@both_presets
@pytest.mark.parametrize("start", [[2.0], [0.0], [2.0, -3, 0.5]])
def test_no_root_fails_promptly(method, preset, start):
    result = solve(SmallSystem(lambda x: x * x + 1, start), preset, method)
    assert result.reason < 0
    assert result.iterations < 100
    assert np.linalg.norm(result.x**2 + 1) == pytest.approx(result.norms[-1])
    assert "try" in result.solver.explain()


@every_method
@both_presets
@pytest.mark.parametrize("start", [[10.0], [1.0, 1, 1, 10]], ids=["all", "last rank"])
def test_trial_outside_the_domain(method, preset, start):
    assert_root(solve(SmallSystem(np.log, start), preset, method), 1)


class FlaggedLog(SmallSystem):
    def _counted_residual(self, snes, x, f):
        if np.any(x.array_r <= 0):
            flag_domain_error(snes)
        else:
            f.array[:] = np.log(x.array_r)


@pytest.mark.parametrize("search", ["", "-snes_linesearch_type bt"])
def test_flagged_domain_error_in_a_trial(search):
    assert_root(solve(FlaggedLog(None, [1.0, 1, 1, 10]), search), 1)


def test_flagged_domain_error_at_the_start():
    result = solve(FlaggedLog(None, [1.0, 1, 1, -1]))
    assert result.reason == Reason.DIVERGED_FUNCTION_DOMAIN
    np.testing.assert_array_equal(result.x, [1, 1, 1, -1])


@every_method
@pytest.mark.parametrize("text", ["", "-snes_force_iteration", PAPER])
def test_start_at_the_root(method, text):
    assert_root(solve(SmallSystem(lambda x: x - 1, [1.0]), text, method), 1, 0)


@every_method
@both_presets
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_restart_from_a_tight_answer(method, preset, jacobian):
    problem = Bratu(16, 3.0)
    first = solve(problem, f"{preset} -snes_rtol 1e-16", method, jacobian)
    second = solve_with(first.snes, problem, x=first.vec)
    assert first.reason > 0
    assert_root(second, first.x, 1e-13)
    assert second.iterations < 60


def test_bounds_are_refused():
    problem = SmallSystem(lambda x: x + 1, [2.0])
    x = problem.start()
    with raises(ValueError, "vinewtonrsls"):
        solve(problem, prepare=lambda snes: snes.setVariableBounds(0 * x, 4.5 * x), x=x)
    assert problem.gather(x) == [2]


@every_method
@both_presets
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_fewer_unknowns_than_ranks_steps_or_directions(method, preset, jacobian, n):
    problem, root = cubic(n)
    assert_root(solve(problem, preset, method, jacobian), root)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_first_residual_not_finite(value):
    problem = SmallSystem(lambda x: np.where(x > 5, value, x - 1), [2.0, 2, 2, 6])
    result = solve(problem)
    assert result.reason == NOT_FINITE
    np.testing.assert_array_equal(result.x, problem.x0)
    problem.x0 = np.full(4, 2.0)
    assert_root(solve_with(result.snes, problem), 1)


class Poison:
    """Spoils a vector on the last rank, from a given call on."""

    def __init__(self, value, after):
        self.value, self.left = value, after

    def __call__(self, vec):
        self.left -= 1
        entries = vec.array
        if self.left < 0 and LAST_RANK:
            entries[-1] = self.value


def assert_fails_and_recovers(problem, poison, reasons, prepare=None, **keywords):
    accepted = []

    def watch(snes):
        snes.setMonitor(lambda snes, *_: accepted.append(problem.gather(snes.getSolution())))
        if prepare:
            prepare(snes)

    result = solve(problem, prepare=watch, **keywords)
    assert result.reason in reasons
    np.testing.assert_array_equal(result.x, accepted[-1])
    poison.left = np.inf
    again = solve_with(result.snes, problem)
    assert again.reason > 0
    assert problem.check(again.vec)[0]


@every_method
@pytest.mark.parametrize(("value", "after"), [(np.inf, 0), (np.nan, 5)])
@pytest.mark.parametrize("where", ["product", "preconditioner", "residual"])
@pytest.mark.parametrize("jacobian", ["differences", "exact"])
def test_nan_or_inf_on_one_rank(method, value, after, where, jacobian):
    if (where, jacobian) == ("product", "differences"):
        where = "residual"
    poison = Poison(value, after // 2 + 1 if where == "residual" else after)

    class Spoilt(Bratu):
        def residual(self, x, f):
            super().residual(x, f)
            if where == "residual":
                poison(f)

        def product(self, x, v, out):
            super().product(x, v, out)
            if where == "product":
                poison(out)

    class Preconditioner:
        def apply(self, pc, r, z):
            r.copy(z)
            poison(z)

    def prepare(snes):
        if where == "preconditioner":
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(Preconditioner())

    reasons = [Reason.DIVERGED_LINEAR_SOLVE] + [NOT_FINITE] * (where == "residual")
    assert_fails_and_recovers(Spoilt(8), poison, reasons, prepare, method=method, jacobian=jacobian)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "-pc_type bjacobi -sub_pc_type lu",
        "-pc_type asm",
        "-pc_type redundant",
        "-pc_type asm -snes_mf_operator",
    ],
)
def test_failed_factorisation(text):
    broken = True
    problem, root = cubic(8)
    derivative = problem.derivative
    problem.derivative = lambda x: derivative(x) * (np.arange(8) < 8 - broken)[:, None]
    result = solve(problem, text, jacobian="assembled")
    assert result.reason == Reason.DIVERGED_LINEAR_SOLVE
    assert "-pc_factor_shift_type" in result.solver.explain()
    np.testing.assert_array_equal(result.x, problem.x0)
    broken = False
    assert_root(solve_with(result.snes, problem), root)


AWKWARD = {
    "identity": np.eye(6),
    "two eigenvalues": np.diag([1.0, 1, 1, 2, 2, 2]),
    "skew": np.kron(np.diag([1.0, 2, 3]), [[0, 1], [-1, 0]]),
    "cyclic": np.roll(np.eye(6), 1, axis=0),
    "singular": np.diag([0.0, 0, 1, 2, 3, 4]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", ["exact", "differences"])
@pytest.mark.parametrize("name", AWKWARD)
def test_breakdown_where_a_direction_exists(name, jacobian, method):
    A = AWKWARD[name]
    b = A @ (np.eye(6)[0] if name == "cyclic" else np.arange(1.0, 7))
    result = solve(linear(A, b), "-snes_rtol 1e-10", method, jacobian)
    assert result.reason > 0
    np.testing.assert_allclose(A @ result.x, b, atol=1e-8)


@every_method
@both_presets
@pytest.mark.parametrize("A", [np.zeros((6, 6)), AWKWARD["singular"]], ids=["zero", "singular"])
def test_breakdown_where_none_exists(A, method, preset):
    result = solve(linear(A, np.ones(6)), preset, method, "exact")
    assert result.reason < 0
    assert result.iterations < 100
    assert np.isfinite(result.x).all()


@every_method
@pytest.mark.parametrize("kept", [0, 0.5], ids=["zero", "half"])
def test_useless_preconditioner_ends_early(method, kept):
    class Blind:
        def apply(self, pc, r, z):
            z.array[:] = r.array_r * (np.arange(*r.getOwnershipRange()) < kept * r.getSize())

    def prepare(snes):
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(Blind())

    result = solve(Bratu(12), "", method, "exact", prepare)
    assert result.reason in (Reason.DIVERGED_LINEAR_SOLVE, Reason.DIVERGED_LINE_SEARCH)
    assert result.iterations < 300


def test_nonlinear_preconditioner_that_undoes_each_step_ends_early():
    def prepare(snes):
        snes.getNPC().setType("python")
        snes.getNPC().setPythonContext(Spoiler())

    class Spoiler:
        def solve(self, snes, b, x):
            x.shift(0.5)
            snes.setConvergedReason(Reason.CONVERGED_ITS)

    result = solve(cubic()[0], prepare=prepare)
    assert result.reason < 0
    assert result.iterations < 300


@pytest.mark.parametrize(
    ("method", "text"),
    [
        *((method, preset) for method in [*METHODS, "Orthomin"] for preset in ("", PAPER)),
        ("GMRESR", "-nlkrylov_ksp_type bcgs"),
        ("GCRO", "-snes_nlkrylov_update linear"),
        ("GCRO", "-snes_linesearch_type bt"),
    ],
)
@pytest.mark.parametrize("limit", [1, 3, 10, 37])
def test_evaluation_limit_holds_inside_inner_solves(method, text, limit):
    result = solve(Bratu(32), f"{text} -snes_max_funcs {limit}", method)
    assert result.reason == Reason.DIVERGED_FUNCTION_COUNT
    assert result.evaluations <= limit


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_counts_do_not_depend_on_the_units_of_f(method, scale):
    class Scaled(Bratu):
        def stencil(self, u, h):
            return scale * super().stencil(u, h)

    plain, scaled = (solve(kind(32, 6, 0), "-snes_rtol 1e-9", method) for kind in (Bratu, Scaled))
    assert_root(scaled, plain.x)
    assert scaled.evaluations == pytest.approx(plain.evaluations, rel=0.1)


@every_method
@both_presets
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_second_solve_repeats_the_first(method, preset, jacobian):
    problem = Bratu(20, 5.0, 0.0)
    first = solve(problem, f"{preset} -snes_rtol 1e-9", method, jacobian)
    second = solve_with(first.snes, problem)
    np.testing.assert_array_equal(second.norms, first.norms)
    assert second.evaluations == first.evaluations


@every_method
@pytest.mark.parametrize(
    "text", ["", PAPER, "-snes_rtol 1e-30", "-snes_linesearch_type cp", "-snes_nlkrylov_monitor"]
)
def test_last_residual_call_is_at_the_returned_x(method, text):
    problem, calls = cubic()[0], []
    function = problem.function
    problem.function = lambda x: calls.append(x) or function(x)
    result = solve(problem, text, method)
    assert result.reason > 0
    np.testing.assert_array_equal(calls[-1], result.x)


class Trouble(Exception):
    pass


@pytest.mark.parametrize("call", [1, 2, 6])
@pytest.mark.parametrize("where", ["function", "derivative"])
@pytest.mark.parametrize("jacobian", ["differences", "exact", "assembled"])
def test_exception_reaches_the_caller_and_the_solver_survives(where, jacobian, call):
    if where == "derivative" and jacobian != "exact":
        where, call = ("function", 4) if jacobian == "differences" else (where, min(call, 2))
    (problem, root), calls = cubic(), []
    original, x = getattr(problem, where), problem.start()

    def troubled_callback(x):
        calls.append(x)
        if len(calls) == call:
            raise Trouble("from the application")
        return original(x)

    setattr(problem, where, troubled_callback)
    snes = keep(problem.create_snes(jacobian))
    with options(flags()):
        snes.setFromOptions()
    with raises(Trouble, "from the application") as caught:
        snes.solve(None, x)
    error = caught.value.__cause__ or caught.value
    assert "troubled_callback" in "".join(traceback.format_tb(error.__traceback__))
    assert np.isfinite(problem.gather(x)).all()
    assert_root(solve_with(snes, problem, x=x), root)


@pytest.mark.parametrize("seed", range(80))
def test_random_systems_settings_and_nans(seed):
    generator = np.random.default_rng(seed)
    n, pick = int(generator.integers(1, 14)), generator.choice
    A, B = generator.normal(size=(2, n, n))
    A += pick([0, 3]) * np.eye(n)
    b, scale, rate = (
        generator.normal(size=n),
        10.0 ** generator.integers(-6, 7),
        pick([0, 0.02, 0.2]),
    )

    def function(x):
        return scale * (A @ x + np.sin(B @ x) + x**3 / 10 - b)

    def faulty(x):
        f = function(x)
        f[generator.integers(n)] += pick([np.nan, np.inf]) if generator.random() < rate else 0
        return f

    def derivative(x):
        return scale * (A + np.cos(B @ x)[:, None] * B + np.diag(0.3 * x * x))

    method, jacobian = pick([*METHODS, "Orthomin"]), pick(["differences", "exact", "assembled"])
    text = (
        f"-snes_nlkrylov_m {pick(24) + 1} -snes_nlkrylov_k {pick(24) + 1} "
        f"-snes_nlkrylov_preset {pick(['default', 'paper'])} -snes_rtol 1e-9 -snes_max_it 150 "
        f"-snes_nlkrylov_recycle {pick([0, 1])} {pick(['', '', '-snes_linesearch_type bt'])} "
    )
    if method != "Orthomin":
        text += f"-snes_nlkrylov_update {pick(['nonlinear', 'linear', 'adaptive'])}"
    problem = Dense(faulty, derivative, 3 * generator.normal(size=n))
    result = solve(problem, text, str(method), jacobian)
    assert result.reason != 0
    assert set(problem.mpi.allgather(result.reason)) == {result.reason}
    assert np.isfinite(result.x).all()
    if result.reason > 0:
        assert np.linalg.norm(function(result.x)) <= 1e-9 * np.linalg.norm(function(problem.x0))


#: The first has a local minimum of ‖f‖ beside the start. The others are solved or not as
#: rounding decides, since the path to the root is chaotic.
KNOWN_FAILURES = {("freudenstein_roth", 1)}
CHAOTIC = {("trigonometric", 10), ("trigonometric", 100)}


@pytest.mark.slow
def test_more_hard_starts_are_solved_than_by_any_peer():
    failed, false_successes = hard_starts.survey("GCRO")
    assert not false_successes
    assert set(failed) - CHAOTIC == KNOWN_FAILURES
    for peer in hard_starts.SOLVERS.keys() - {"GCRO"}:
        assert len(failed) < len(hard_starts.survey(peer)[0]), peer


@pytest.mark.parametrize(
    ("name", "factor"), [("rosenbrock", 100), ("powell_badly_scaled", 1), ("freudenstein_roth", 10)]
)
def test_hard_starts_on_all_ranks(name, factor):
    function, x0 = hard_starts.SYSTEMS[name]
    result = solve(
        SmallSystem(function, factor * np.array(x0, float)), "-snes_rtol 0 -snes_atol 1e-10"
    )
    assert result.reason > 0
    assert np.linalg.norm(function(result.x)) <= 1e-8
