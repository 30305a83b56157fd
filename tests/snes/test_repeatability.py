"""A solve depends neither on units nor on what came before it, an exception included."""

import traceback

import numpy as np
import pytest
from problems.bratu import Bratu
from support import (
    METHODS,
    PAPER,
    assert_root,
    both_presets,
    cubic,
    every_method,
    flags,
    keep,
    options,
    raises,
    solve,
    solve_with,
)

pytestmark = pytest.mark.mpi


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
