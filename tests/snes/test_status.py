"""Whatever goes wrong, the status is true, all ranks share it, and x is an accepted iterate."""

import numpy as np
import pytest
from problems.bratu import Bratu
from problems.hard_starts import SmallSystem
from support import (
    METHODS,
    PAPER,
    Dense,
    Reason,
    assert_root,
    both_presets,
    every_method,
    solve,
    solve_with,
)

pytestmark = pytest.mark.mpi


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
    """Under the default preset, Newton then has its own turn within the same limit."""
    limited = f"{text} -snes_max_funcs {limit}"
    result = solve(Bratu(32), limited, method)
    newtons = solve(Bratu(32), f"-snes_mf -snes_max_funcs {limit}", "newtonls").evaluations
    assert result.reason == Reason.DIVERGED_FUNCTION_COUNT
    assert result.evaluations <= limit + (newtons + 1) * (text != PAPER)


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
