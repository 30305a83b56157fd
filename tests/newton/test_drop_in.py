"""A program written for newtonls sees the same SNES and KSP, and what it has set holds."""

import math
import re
from collections import defaultdict
from ctypes import CFUNCTYPE, c_int, c_void_p

import numpy as np
import pytest
from models import (
    FACTOR,
    FULL_STEPS,
    GAMG,
    ILU,
    JACOBI,
    LU,
    TIGHT,
    CountingPC,
    Int,
    Model,
    Program,
    Reaction,
    Real,
    call,
    factorisations,
    fill,
    get,
    ours_and_newton,
    printed,
    whole,
    whole_matrix,
)
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import Reason, raises

pytestmark = pytest.mark.mpi

PROGRAMS = {
    "lu": LU,
    "lu-full-steps": f"{LU} {FULL_STEPS}",
    "gmres-lu": FACTOR,
    "ilu": f"{ILU} -ksp_rtol 1e-7 -ksp_max_it 321",
    "cg-gamg": f"-ksp_type cg {GAMG}",
    "bcgs-jacobi": f"-ksp_type bcgs {JACOBI} -snes_linesearch_type bt",
    "fgmres-asm": "-ksp_type fgmres -pc_type asm",
}
KSP_HOOK = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p)


def no_hook(program, seen):
    pass


def ksp_monitor(program, seen):
    program.ksp.setMonitor(lambda ksp, step, norm: seen["ksp monitor"].append(norm))


def ksp_test(program, seen):
    def test(ksp, step, norm):
        if step == 0:
            seen["ksp test"].append(norm)
        converged = norm <= 1e-6 * seen["ksp test"][-1]
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if converged else 0

    program.ksp.setConvergenceTest(test)


def ksp_hooks(program, seen):
    program.hooks = {
        "KSPSetPreSolve": KSP_HOOK(lambda *_: seen["around"].append("pre") or 0),
        "KSPSetPostSolve": KSP_HOOK(lambda *_: seen["around"].append("post") or 0),
    }
    for setter, hook in program.hooks.items():
        call(setter, program.ksp, hook, None)


def python_update(program, seen):
    program.snes.setUpdate(lambda snes, iteration: seen["update"].append(iteration))


def library_update(program, seen):
    program.hook = CFUNCTYPE(c_int, c_void_p, Int)(lambda _, i: seen["update"].append(i) or 0)
    call("SNESSetUpdate", program.snes, program.hook)


def pre_check(program, seen):
    program.snes.setLineSearchPreCheck(lambda x, step: bool(seen["pre-check"].append(1)))


HOOKS = [no_hook, ksp_monitor, ksp_test, ksp_hooks, python_update, library_update, pre_check]


def settings_of(program):
    snes, ksp = program.snes, program.ksp
    return {
        "tolerances": snes.getTolerances()[:3],
        "failures": (snes.getStepFailures(), snes.getKSPFailures()),
        "failure limits": (snes.getMaxStepFailures(), snes.getMaxKSPFailures()),
        "lags": [get(f"SNESGetLag{what}", Int, snes) for what in ("Jacobian", "Preconditioner")],
        "types": (ksp.getType(), ksp.getPC().getType()),
        "ksp tolerances": ksp.getTolerances(),
        "side and norm": (ksp.getPCSide(), ksp.getNormType()),
        "nonzero guess": ksp.getInitialGuessNonzero(),
        "reuse flag": get("KSPGetReusePreconditioner", c_int, ksp),
        "matrices": [m == program.matrix for m in (*ksp.getOperators(), *snes.getJacobian()[:2])],
    }


@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize("text", PROGRAMS.values(), ids=PROGRAMS)
def test_program_observes_what_it_would_under_newton(text, hook):
    def run(method):
        program = Program(Reaction(10), f"{text} -snes_rtol 1e-9 -snes_stol 0", method)
        snes, seen, reports, observed, total = program.snes, defaultdict(list), [], [], 0
        snes.setMonitor(lambda snes, i, norm: reports.append((i, norm, whole(snes.getSolution()))))
        hook(program, seen)
        # The second solve may begin on what the first has left.
        for _ in range(2):
            seen.clear()
            reports.clear()
            program.solve().assert_solved(1e-6)
            numbers, norms, path = zip(*reports)
            assert numbers == tuple(range(program.iterations + 1))
            true_norms = [np.linalg.norm(program.model.f(x)) for x in path]
            assert norms == pytest.approx(true_norms, rel=1e-9)
            history, linear = snes.getConvergenceHistory()
            assert tuple(history) == norms
            assert snes.getFunctionNorm() == norms[-1]
            assert snes.getFunction()[0].norm() == pytest.approx(norms[-1], rel=1e-9, abs=0)
            assert 0 < snes.getLinearSolveIterations() == linear.sum()
            total += linear.sum()
            assert get("KSPGetTotalIterations", Int, program.ksp) == total
            assert program.ksp.getConvergedReason() > 0
            size, step = np.linalg.norm(path[-1]), np.linalg.norm(path[-1] - path[-2])
            assert get("SNESGetSolutionNorm", Real, snes) == pytest.approx(size, rel=1e-4)
            assert get("SNESGetUpdateNorm", Real, snes) == pytest.approx(step, rel=1e-2)
            if "update" in seen:
                assert seen["update"] == list(range(program.iterations))
            if "around" in seen:
                assert seen["around"] == ["pre", "post"] * (len(seen["around"]) // 2)
            facts = {"reason": program.reason, "callbacks": set(seen), **settings_of(program)}
            observed.append((program.iterations, facts))
            program.model.root = 1.1 * program.model.root
        return observed

    for (iterations, facts), (newtons_iterations, newtons_facts) in zip(*ours_and_newton(run)):
        assert facts == newtons_facts
        assert iterations <= 1.5 * newtons_iterations + 2


@pytest.mark.parametrize("text", [ILU, FACTOR, f"-ksp_type cg {GAMG}"], ids=["ilu", "lu", "cg"])
@pytest.mark.parametrize(
    "option, line",
    [
        ("-ksp_monitor", "KSP Residual norm"),
        ("-ksp_monitor_true_residual", "true resid norm"),
        ("-ksp_converged_reason", "Linear solve converged"),
    ],
)
def test_options_that_watch_the_ksp(option, line, text, capfd):
    Program(Reaction(10), f"{text} {TIGHT} {option}").solve().assert_solved()
    output = printed(capfd)
    assert line in output
    if "true" in option:
        # The monitor builds the KSP's solution, so a wrong one shows as a residual that stays.
        assert min(map(float, re.findall(r"\|\|r\(i\)\|\|/\|\|b\|\| (\S+)", output))) < 0.1


def test_a_library_that_logs_a_direct_solve_still_keeps_its_factors():
    """As FESTIM and dolfiny do. The monitor sees real solves."""

    def run(method):
        program, before, steps = Program(Reaction(10), LU, method), factorisations(), []
        program.ksp.setMonitor(lambda ksp, step, norm: steps.append(step))
        for _ in range(4):
            program.solve().assert_solved(1e-6)
            program.model.root = 1.02 * program.model.root
        assert steps == [0, 1] * get("KSPGetTotalIterations", Int, program.ksp)
        return factorisations() - before

    ours, newton = ours_and_newton(run)
    assert ours <= newton / 2


def test_ksp_has_a_reason_after_a_zero_pivot():
    program = Program(Reaction(6), "-ksp_type preonly -pc_type lu", comm=PETSc.COMM_SELF)
    program.after_assembly = program.matrix.zeroEntries
    assert program.solve().reason == Reason.DIVERGED_LINEAR_SOLVE
    assert program.ksp.getConvergedReason() < 0
    assert program.snes.getKSPFailures() > 0


ADJOINTS = {"lu": LU, "bjacobi": "-pc_type bjacobi", "asm": "-pc_type asm", "gamg": GAMG}


@pytest.mark.parametrize("text", ADJOINTS.values(), ids=ADJOINTS)
@pytest.mark.parametrize("solves", [1, 3])
def test_ksp_and_matrix_answer_for_the_root(solves, text):
    def run(method):
        program = Program(Reaction(wind=0.3), f"{text} {TIGHT} -ksp_rtol 1e-10", method)
        for _ in range(solves):
            program.model.root = 1.05 * program.model.root
            program.solve().assert_solved()
        gap = abs(whole_matrix(program.matrix) - program.model.jacobian(program.x)).max()
        return gap, program.adjoint_error()

    for ours, newton in zip(*ours_and_newton(run)):
        assert ours <= max(10 * newton, 1e-5)


@pytest.mark.parametrize("text", ADJOINTS.values(), ids=ADJOINTS)
def test_ksp_follows_a_matrix_that_is_refilled_after_the_solve(text):
    program = Program(Reaction(wind=0.3), f"{text} {TIGHT} -ksp_rtol 1e-11").solve()
    program.model.rate *= 10
    program.assemble(program.snes, program.vec, program.matrix, program.matrix)
    assert program.adjoint_error() < 1e-8


def test_a_solve_may_end_on_an_old_matrix_only_without_the_final_jacobian():
    def assemblies_in_last_solve(text):
        model = Reaction()
        program = Program(model, f"{LU} {text}").solve()
        residual, before = model.f, len(program.assemblies)
        model.f = lambda u: residual(u) - 1e-4
        assert program.solve().reason > 0
        assert np.linalg.norm(model.f(program.x)) < 1e-10
        return len(program.assemblies) - before

    assert assemblies_in_last_solve("") == 1
    assert assemblies_in_last_solve("-snes_nlkrylov_final_jacobian false") == 0


def test_python_ksp_is_the_linear_solver():
    """The matrix lacks a dense term of the Jacobian, and only the KSP knows that term."""
    grid = Reaction(8)
    dense = np.full((64, 64), 0.5)

    class Completing:
        def solve(self, ksp, b, x):
            fill(x, np.linalg.solve(whole_matrix(ksp.getOperators()[0]) + dense, whole(b)))
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def run(method):
        f = lambda u: grid.f(u) + dense @ (u - grid.root)  # noqa: E731
        model = Model(f, grid.jacobian, grid.start, grid.root)
        program = Program(model, f"{TIGHT} {FULL_STEPS} -pc_type none -snes_max_it 25", method)
        program.ksp.setType("python")
        program.ksp.setPythonContext(Completing())
        return program.solve()

    assert_keeps_up(*ours_and_newton(run))


def assert_keeps_up(ours, newton, tolerance=1e-7):
    newton.assert_solved(tolerance)
    ours.assert_solved(tolerance)
    assert ours.iterations <= 1.5 * newton.iterations + 2


def test_pc_that_rescales_the_system_around_each_solve():
    class Equilibrating:
        def __init__(self, weights):
            self.weights = weights

        def preSolve(self, pc, ksp, b, x):
            pc.getOperators()[1].diagonalScale(self.weights)
            b.pointwiseMult(b, self.weights)
            self.weights.reciprocal()

        postSolve = preSolve

        def apply(self, pc, r, z):
            fill(z, spsolve(whole_matrix(pc.getOperators()[1]), whole(r)))

    def run(method):
        program = Program(Reaction(8), TIGHT, method)
        program.use_pc(Equilibrating(program.vector(np.geomspace(0.05, 20, 64))))
        return program.solve()

    assert_keeps_up(*ours_and_newton(run))


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
@pytest.mark.parametrize("fix", ["", "-ksp_diagonal_scale_fix"])
def test_diagonal_scaling_by_the_ksp(fix, text):
    def run(method):
        model = Reaction(10, rows=np.geomspace(0.1, 10, 100))
        scaled = f"{text} {TIGHT} {FULL_STEPS} -ksp_diagonal_scale {fix}"
        program = Program(model, scaled, method).solve()
        model.root = 1.1 * model.root
        return program.solve()

    assert_keeps_up(*ours_and_newton(run))


@pytest.mark.parametrize("ksp", ["gmres", "fgmres"])
def test_long_restart_is_not_cut_short(ksp):
    """A beam's fourth derivative under Jacobi needs nearly the whole Krylov space."""
    n = 120
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")
    beam, y = second @ second, np.linspace(0, 1, n + 2)[1:-1]
    root = np.sin(np.pi * y) + 0.3 * np.sin(2 * np.pi * y) + y**3 * (1 - y) ** 3
    model = Model(
        lambda u: beam @ (u - root) + 1e-6 * (u**3 - root**3),
        lambda u: beam + sparse.diags(3e-6 * u**2),
        np.zeros(n),
        root,
    )
    text = f"-ksp_type {ksp} -ksp_gmres_restart 200 {JACOBI} -snes_rtol 1e-7 -snes_max_it 25"
    assert_keeps_up(*ours_and_newton(lambda m: Program(model, text, m).solve()), tolerance=1e-5)


def sabotaged(searches, text=""):
    """A pre-check sends the first line searches uphill."""
    program = Program(Reaction(8), f"{LU} {TIGHT} -snes_linesearch_type bt {text}")
    program.searches = 0

    def reverse(x, step):
        program.searches += 1
        if program.searches <= searches:
            step.scale(-1)
        return program.searches <= searches

    program.snes.setLineSearchPreCheck(reverse)
    program.configure("-snes_linesearch_minlambda 1e-2")
    return program.solve()


def test_max_fail_allows_that_many_failed_searches():
    program = sabotaged(6, "-snes_max_fail 15")
    program.assert_solved()
    assert 0 < program.snes.getStepFailures() <= 6


@pytest.mark.parametrize("limit", [1, 4])
def test_max_fail_ends_a_hopeless_solve(limit):
    program = sabotaged(math.inf, f"-snes_max_fail {limit}")
    assert program.reason < 0
    assert program.snes.getStepFailures() == limit


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_jacobian_domain_error_ends_the_solve(text):
    program = Program(Reaction(8), f"{text} {TIGHT} -snes_check_jacobian_domain_error")
    program.after_assembly = lambda: call("SNESSetJacobianDomainError", program.snes)
    assert program.solve().reason == Reason.DIVERGED_JACOBIAN_DOMAIN
    np.testing.assert_array_equal(program.x, program.model.start)


def lagged(text, method="GCRO"):
    """The program, and its factorisations."""
    before = factorisations()
    program = Program(Reaction(rate=1.5), f"{FACTOR} {TIGHT} {text}", method).solve()
    program.assert_solved()
    return program, factorisations() - before


def test_a_lag_of_1_assembles_at_each_of_newtons_iterates():
    """Only the PC may be kept. Shortcuts would skip some of these Jacobians, and move others."""

    def run(method):
        program, set_ups = lagged("-snes_lag_jacobian 1", method)
        for _ in range(3):
            program.model.root = 1.05 * program.model.root
            program.solve().assert_solved()
        return np.array(program.assemblies), set_ups

    (ours, set_ups), (newtons, newtons_set_ups) = ours_and_newton(run)
    np.testing.assert_allclose(ours, newtons, atol=1e-5)
    assert 0 < set_ups <= newtons_set_ups


@pytest.mark.parametrize("lag", [2, 3])
def test_lagged_jacobian_is_assembled_on_schedule(lag):
    program, set_ups = lagged(f"-snes_lag_jacobian {lag}")
    due = math.ceil(program.iterations / lag)
    assert set_ups == due
    assert len(program.assemblies) in (due, due + 1)


@pytest.mark.parametrize("lag", [2, 3])
def test_lagged_pc_is_set_up_on_schedule(lag):
    text = f"-snes_lag_preconditioner {lag}"
    (ours, set_ups), (newton, _) = ours_and_newton(lambda method: lagged(text, method))
    assert set_ups == math.ceil(ours.iterations / lag)
    assert len(ours.assemblies) <= len(newton.assemblies) + 1


@pytest.mark.parametrize(
    "text",
    [
        "-snes_lag_jacobian -2",
        "-snes_lag_preconditioner -2",
        "-snes_lag_jacobian 1000 -snes_lag_jacobian_persists",
    ],
)
def test_frozen_factors_stay_frozen(text):
    before = factorisations()
    program, _ = lagged(text)
    program.model.root = 0.5 * program.model.root
    program.solve().assert_solved()
    assert factorisations() - before == 1
    assert "jacobian" not in text or len(program.assemblies) == 1


@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_jacobian_callback_replaces_the_matrices(text):
    program, retired = Program(Reaction(8), f"{text} {TIGHT}"), []

    def replace():
        retired.append(program.matrix)
        program.matrix = program.matrix.copy()
        program.snes.setJacobian(program.assemble, program.matrix, program.matrix)
        retired[-1].scale(np.nan)

    program.after_assembly = replace
    program.solve().assert_solved()
    assert program.ksp.getOperators()[1] == program.matrix


def test_jacobian_callback_replaces_the_pc():
    program, pc = Program(Reaction(8), f"{JACOBI} {TIGHT}"), CountingPC()
    program.after_assembly = lambda: len(program.assemblies) == 1 and program.use_pc(pc)
    program.solve().assert_solved()
    assert pc.applications > 0


@pytest.mark.parametrize("text", ["-pc_type none", JACOBI])
def test_jacobian_callback_attaches_a_null_space(text):
    """Only differences of x matter, and with the constants removed no step moves its mean."""
    n = 16
    D = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n), "csr")
    conductance, root = np.geomspace(1, 9, n - 1), np.linspace(-1, 1, n) ** 3 + 2
    model = Model(
        lambda x: D.T @ (conductance * (np.sinh(D @ x) - np.sinh(D @ root))),
        lambda x: D.T @ sparse.diags(conductance * np.cosh(D @ x)) @ D,
        np.full(n, 2.0),
        root,
    )
    program, constants = Program(model, f"{text} {TIGHT}"), PETSc.NullSpace().create(constant=True)
    program.after_assembly = lambda: program.matrix.setNullSpace(constants)
    program.solve().assert_solved()


@pytest.mark.parametrize("then", ["", "-snes_type newtonls"], ids=["again", "newtonls"])
def test_initial_function_serves_one_solve(then):
    model = Reaction(8)
    program = Program(model, f"{LU} {TIGHT} -snes_atol 1e-9")
    program.snes.setUp()
    call("SNESSetInitialFunction", program.snes, given := program.vector(model.f(model.start)))
    program.solve().assert_solved()
    program.configure(then)
    program.solve(model.start).assert_solved()
    assert program.snes.getConvergenceHistory()[0][0] == pytest.approx(given.norm())


@pytest.mark.parametrize("text", [LU, f"{JACOBI} -ksp_max_it 20"], ids=["lu", "jacobi"])
@pytest.mark.parametrize("sweeps", [1, 3])
def test_iteration_of_a_smoother_has_a_bounded_cost(sweeps, text):
    model = Reaction(30, rate=300.0)
    smoother = f"-snes_norm_schedule none -snes_max_it {sweeps} -ksp_convergence_test skip"
    program = Program(model, f"{text} {smoother} -snes_rtol 0 -snes_stol 0").solve()
    assert program.iterations == sweeps
    assert np.linalg.norm(model.f(program.x)) < np.linalg.norm(model.f(model.start))
    assert len(program.residuals) <= 1 + 10 * sweeps
    assert len(program.assemblies) <= 1 + sweeps
    assert program.snes.getLinearSolveIterations() <= 60 * sweeps


def test_window_too_large_for_the_memory_is_refused():
    model = Model(lambda x: x - 1, None, np.zeros(160_000))
    with raises(ValueError, "-snes_nlkrylov_k") as caught:
        Program(model, "-snes_nlkrylov_k 100000", assembled=False).solve()
    assert re.search(r"\d ?[GT]i?B", f"{caught.value} {caught.value.__cause__}")
