"""What an application may expect of any SNES. The truth is what newtonls does."""

import ctypes

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from problems.fisher import Fisher
from problems.grid import GridProblem, laplacian, shifted
from support import (
    METHODS,
    WORLD,
    Dense,
    Reason,
    assert_root,
    cubic,
    flags,
    keep,
    newton_root,
    options,
    solve,
    solve_with,
)

from snes_nlkrylov import GCRO, _petsc

pytestmark = pytest.mark.mpi
SECANT = "l2" if PETSc.Sys.getVersion() < (3, 24) else "secant"


def bratu(comm=None):
    return Bratu(17, 5.0, 0.0, comm=comm)


@pytest.fixture(scope="module")
def root():
    return newton_root(bratu())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_right_hand_side(method, jacobian):
    problem = bratu()
    b = problem.start() - 0.02
    assert_root(solve(problem, "", method, jacobian, b=b), newton_root(problem, b=b))


def test_two_solvers_with_prefixes_one_inside_the_other(root):
    problem, (small, small_root) = bratu(), cubic()
    outer, inner, answers = keep(problem.create_snes()), keep(small.create_snes()), []
    outer.setOptionsPrefix("a_")
    inner.setOptionsPrefix("b_")
    text = "-a_snes_nlkrylov_m 3 -b_snes_nlkrylov_m 2 -snes_nlkrylov_m 0"
    with options(f"{flags('GCRO', 'a_')} {flags('GMRESR', 'b_')} {text}"):
        outer.setFromOptions()
        inner.setFromOptions()
    outer.setMonitor(lambda snes, its, norm: its < 3 and answers.append(solve_with(inner, small)))
    assert_root(solve_with(outer, problem), root)
    assert_root(answers[-1], small_root)
    assert [snes.getConvergenceHistory()[1].max() for snes in (outer, inner)] == [3, 2]


def test_sub_communicators_solve_different_problems():
    colour = WORLD.rank % 2
    comm = PETSc.Comm(WORLD.tompi4py().Split(colour))
    problem, root = cubic(10 + 20 * colour, seed=colour, comm=comm)
    assert_root(solve(problem, jacobian="assembled"), root)


def test_second_set_from_options_keeps_limits_and_reads_new_options(root):
    problem = bratu()
    snes = solve(problem).snes
    snes.setTolerances(max_it=50)
    with options(f"{flags()} -snes_nlkrylov_m 5"):
        snes.setFromOptions()
    assert_root(solve_with(snes, problem), root)
    assert snes.getConvergenceHistory()[1].max() == 5
    assert snes.getTolerances()[3] == 50


def test_switching_to_newton_and_back(root):
    problem = bratu()
    snes = solve(problem, jacobian="assembled").snes
    for method in "newtonls", "LGMRES":
        with options(flags(method)):
            snes.setFromOptions()
        assert_root(solve_with(snes, problem), root)


@pytest.mark.parametrize("text", ["", "-snes_nlkrylov_recycle"])
def test_reset_with_a_new_size(text):
    snes = solve(cubic(12)[0], text).snes
    snes.reset()
    snes.setDM(PETSc.DMShell().create())
    problem, root = cubic(31)
    snes.setFunction(problem._counted_residual, problem.start())
    assert_root(solve_with(snes, problem), root)


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("text", ["", "-snes_nlkrylov_recycle"])
def test_grid_sequencing(jacobian, text):
    result = solve(Bratu(5, 5.0, 0.0), f"-snes_grid_sequence 2 {text}", jacobian=jacobian)
    assert_root(result, newton_root(bratu()))


def test_monitors_history_counts_and_vectors():
    (problem, _), seen = cubic(), []

    def monitor(snes, iteration, norm):
        x, f = (problem.gather(v) for v in (snes.getSolution(), snes.getFunction()[0]))
        np.testing.assert_array_equal(f, problem.function(x))
        assert (iteration, norm) == (snes.getIterationNumber(), snes.getFunctionNorm())
        assert norm == pytest.approx(np.linalg.norm(f))
        seen.append((iteration, norm, x))

    result = solve(problem, "-snes_rtol 1e-6", prepare=lambda snes: snes.setMonitor(monitor))
    snes, (iterations, norms, path) = result.snes, zip(*seen)
    assert list(iterations) == list(range(result.iterations + 1))
    assert list(norms) == list(result.norms)
    assert snes.getFunctionEvaluations() == result.evaluations
    assert snes.getConvergenceHistory()[1].sum() == result.solver.statistics.inner_steps
    assert snes.getLinearSolveIterations() == snes.getKSP().getIterationNumber() == 0
    np.testing.assert_array_equal(problem.gather(snes.getFunction()[0]), problem.function(result.x))
    update = problem.gather(snes.getSolutionUpdate())
    np.testing.assert_allclose(path[-2] - update, result.x, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "reason", "limit"),
    [
        ("-snes_rtol 1e-3", Reason.CONVERGED_FNORM_RELATIVE, None),
        ("-snes_atol 1e-4", Reason.CONVERGED_FNORM_ABS, 1e-4),
        ("-snes_rtol 0", Reason.CONVERGED_SNORM_RELATIVE, 1e-13),
    ],
)
def test_tolerances(text, reason, limit):
    result = solve(bratu(), text)
    assert result.reason == reason
    assert result.norms[-1] <= (limit or 1e-3 * result.norms[0])


def test_unreachable_tolerance_without_stol_is_a_failure_that_says_so(root):
    result = solve(bratu(), "-snes_rtol 0 -snes_stol 0")
    assert result.reason < 0
    assert "rounding" in result.solver.explain()
    np.testing.assert_allclose(result.x, root, atol=1e-10)


@pytest.mark.parametrize("limit", [0, 1, 50])
def test_iteration_limit(limit):
    result = solve(Bratu(48), f"-snes_max_it {limit}", "GCR")
    assert (result.reason, result.iterations) == (Reason.DIVERGED_MAX_IT, limit)


def test_default_limits_allow_hundreds_of_steps():
    result = solve(Bratu(48), method="GCR")
    assert result.reason > 0
    assert result.iterations > 100


@pytest.mark.parametrize("verdict", [Reason.CONVERGED_FNORM_ABS, Reason.DIVERGED_LOCAL_MIN])
def test_custom_convergence_test(verdict):
    def test(snes, iteration, norms):
        x_norm, _, f_norm = norms
        assert f_norm == pytest.approx(snes.getFunction()[0].norm())
        assert iteration == 0 or x_norm == pytest.approx(snes.getSolution().norm())
        return verdict if iteration == 3 else 0

    result = solve(bratu(), prepare=lambda snes: snes.setConvergenceTest(test))
    assert (result.reason, result.iterations) == (verdict, 3)


@pytest.mark.parametrize(("text", "iterations"), [("", 0), ("-snes_force_iteration", 1)])
def test_force_iteration(text, iterations):
    result = solve(bratu(), f"-snes_atol 100 {text}")
    assert (result.reason, result.iterations) == (Reason.CONVERGED_FNORM_ABS, iterations)


def test_error_if_not_converged(root):
    assert_root(solve(bratu(), "-snes_error_if_not_converged"), root)
    with pytest.raises(PETSc.Error) as caught:
        solve(bratu(), "-snes_error_if_not_converged -snes_max_it 1")
    assert caught.value.ierr == 91


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("changes", ["nothing", "x", "problem"])
def test_update_hook(changes, jacobian):
    calls, target = [], np.ones(6)
    problem = Dense(lambda x: x**3 - target**3, lambda x: np.diag(3 * x * x), np.arange(2.0, 8))

    def update(snes, iteration):
        calls.append(iteration)
        if iteration == 2 and changes == "x":
            snes.getSolution().set(9)
        if iteration == 2 and changes == "problem":
            target[:] = 10

    result = solve(problem, "", "GCRO", jacobian, lambda snes: snes.setUpdate(update))
    assert_root(result, target)
    assert calls == list(range(result.iterations))
    assert (result.norms[3] > result.norms[2]) == (changes != "nothing")


@pytest.mark.parametrize(
    ("jacobian", "text"),
    [
        ("assembled", ""),
        ("assembled", "-snes_mf"),
        ("assembled", "-snes_mf_operator"),
        ("assembled", "-snes_mf_operator -mat_mffd_type ds"),
        ("assembled", "-snes_lag_jacobian 3"),
        ("assembled", "-snes_lag_jacobian -2"),
        ("assembled", "-snes_lag_preconditioner 3"),
        ("assembled", "-ksp_type preonly -ksp_max_it 1"),
        ("differences", "-snes_fd_color"),
        ("differences", "-snes_mf"),
        ("differences", "-pc_type asm"),
        ("differences", "-snes_mf_operator -pc_type asm"),
        ("exact", ""),
    ],
)
@pytest.mark.parametrize("method", ["GCR", "GCRO"])
def test_jacobians(method, jacobian, text, root):
    assert_root(solve(bratu(), text, method, jacobian), root)


@pytest.mark.parametrize("lag", [1, 2, -2])
def test_explicit_lag_decides_the_assemblies(lag):
    steps = []

    class Counted(Bratu):
        def _assemble(self, snes, *arguments):
            steps.append(snes.getIterationNumber())
            super()._assemble(snes, *arguments)

    result = solve(
        Counted(17, 5.0, 0.0), f"-snes_lag_jacobian {lag} -snes_rtol 1e-9", "GCRO", "assembled"
    )
    assert steps == (list(range(0, result.iterations, lag)) if lag > 0 else [0])


def test_jacobian_is_kept_while_the_model_holds():
    result = solve(Bratu(128, 1.0, 0.0), jacobian="assembled")
    assert result.solver.statistics.jacobians <= result.iterations / 2


@pytest.mark.parametrize("pc", ["none", "jacobi", "gamg"])
def test_attached_null_space(pc):
    n = 40
    D = np.diff(np.eye(n), axis=0)
    load = np.cos(np.pi * (np.arange(n) + 0.5) / n) / 10
    problem = Dense(
        lambda x: D.T @ (D @ x + (D @ x) ** 3) - load,
        lambda x: D.T @ np.diag(1 + 3 * (D @ x) ** 2) @ D,
        np.ones(n),
    )

    def attach(snes):
        problem.matrix.setNullSpace(PETSc.NullSpace().create(constant=True))

    text = f"-pc_type {pc} -snes_rtol 1e-10 -mg_coarse_pc_type svd"
    newton = solve(problem, text, "newtonls", "assembled", attach)
    assert newton.reason > 0
    assert_root(solve(problem, text, "GCRO", "assembled", attach), newton.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "text",
    [
        "bjacobi -sub_pc_type ilu",
        "redundant -redundant_pc_type lu",
        "asm",
        "sor",
        "eisenstat",
        "gamg",
        "mg -pc_mg_levels 3 -pc_mg_galerkin pmat",
        "fieldsplit",
        "ksp -ksp_ksp_type bcgs -ksp_ksp_rtol 0.3",
    ],
)
def test_preconditioners_by_option(text, method, root):
    if text == "eisenstat" and WORLD.size > 1:
        pytest.skip("it fails under newtonls too")

    def split(snes):
        if "fieldsplit" in text:
            rows = np.arange(*snes.getFunction()[0].getOwnershipRange(), dtype=PETSc.IntType)
            parts = zip("ab", (PETSc.IS().createGeneral(half) for half in np.array_split(rows, 2)))
            snes.getKSP().getPC().setFieldSplitIS(*parts)

    result = solve(bratu(), f"-pc_type {text}", method, "assembled", split)
    assert_root(result, root)
    plain = solve(bratu(), "-pc_type none", method, "assembled")
    assert result.solver.statistics.inner_steps < plain.solver.statistics.inner_steps


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_varying_shell_preconditioner_set_in_code(jacobian, root):
    class Varying:
        calls = 0

        def apply(self, pc, r, z):
            self.calls += 1
            rows = np.arange(*r.getOwnershipRange())
            z.array[:] = r.array_r * (1 + 0.1 * np.sin(rows * self.calls))

    def prepare(snes):
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(shell)

    shell = Varying()
    result = solve(bratu(), "-snes_rtol 1e-11", "GCRO", jacobian, prepare)
    assert_root(result, root)
    assert shell.calls == result.solver.statistics.inner_steps


def test_preconditioner_set_in_code(root):
    result = solve(
        bratu(), "", "GCRO", "assembled", lambda s: s.getKSP().getPC().setType("redundant")
    )
    assert_root(result, root)
    assert result.solver.statistics.inner_steps < 20


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("kind", ["bt", "basic", SECANT, "cp", "nleqerr"])
def test_line_search_of_the_user(kind, jacobian, root):
    text = f"-snes_linesearch_type {kind} -snes_rtol 1e-10"
    assert_root(solve(bratu(), text, jacobian=jacobian), root)


def test_line_search_damping():
    text = "-snes_linesearch_type basic -snes_linesearch_damping 0.5 -snes_max_it 4"
    problem = Dense(lambda x: x - 1, lambda x: np.eye(4), np.full(4, 17.0))
    np.testing.assert_allclose(solve(problem, text, jacobian="assembled").x, 2)


def test_pre_check_limits_the_step():
    path, (problem, root) = [], cubic()

    def limit(x, step):
        step.scale(min(1, 0.5 / step.norm()))
        return True

    def prepare(snes):
        snes.setLineSearchPreCheck(limit)
        snes.setMonitor(lambda snes, *_: path.append(problem.gather(snes.getSolution())))

    assert_root(solve(problem, prepare=prepare), root)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() == pytest.approx(0.5)


def test_post_check_keeps_the_iterates_positive():

    path, problem = [], Dense(np.arctan, lambda x: np.diag(1 / (1 + x * x)), np.ones(4))

    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 7)
    def clip(search, x, step, new, changed_step, changed_new, context):
        _petsc._call("VecAbs", ctypes.c_void_p(new))
        ctypes.c_bool.from_address(changed_new).value = True
        return 0

    def prepare(snes):
        _petsc._call("SNESLineSearchSetPostCheck", _petsc.LineSearch(snes)._handle, clip, None)
        snes.setMonitor(lambda snes, *_: path.append(problem.gather(snes.getSolution())))

    assert_root(solve(problem, "", "GCRO", "assembled", prepare), 0)
    assert np.min(path) >= 0


COMPOSITIONS = {
    "right npc": f"{flags()} -npc_snes_type nrichardson -npc_snes_max_it 2",
    "left npc": f"{flags()} -npc_snes_type newtonls -npc_snes_max_it 1 -snes_npc_side left",
    "npc of ngmres": f"-snes_type ngmres {flags('GCRO', 'npc_')} -npc_snes_max_it 2",
    "npc of newton": f"-snes_type newtonls {flags('GCRO', 'npc_')} -snes_npc_side right",
    "npc of itself": f"{flags()} {flags('GMRESR', 'npc_')}",
    **{
        kind: f"-snes_type composite -snes_composite_type {kind} -snes_composite_sneses "
        "python,nrichardson -sub_0_snes_python_type snes_nlkrylov.GCRO -sub_0_snes_max_it 3"
        for kind in ("multiplicative", "additiveoptimal")
    },
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_composition(name, root):
    problem = bratu()
    snes = keep(problem.create_snes("assembled"))
    with options(f"{COMPOSITIONS[name]} -snes_rtol 1e-10"):
        snes.setFromOptions()
        assert_root(solve_with(snes, problem), root)


class Periodic(GridProblem):
    """-Δu + 10u + u³ = 50 + 500 sin 2πx, on grids that are nested."""

    def __init__(self, n):
        super().__init__(n)
        self.dm = PETSc.DMDA().create(
            sizes=(n, n), boundary_type=("periodic",) * 2, stencil_width=1
        )

    def stencil(self, u, _):
        h, here = 1 / self.dm.getSizes()[0], shifted(u)
        load = 50 + 500 * np.sin(2 * np.pi * h * np.arange(*self.dm.getRanges()[0]))
        return laplacian(u) + h * h * (10 * here + here**3 - load)


def test_smoother_and_coarse_solver_of_fas():
    text = f"{flags('GCR', 'fas_levels_')} {flags('GCRO', 'fas_coarse_')} -fas_levels_snes_max_it 3"
    result = solve(Periodic(32), f"{text} -snes_fas_levels 3 -snes_rtol 1e-10", "fas")
    assert_root(result, newton_root(Periodic(32), "differences"))
    assert result.iterations < 15


@pytest.mark.parametrize("kind", ["beuler", "bdf", "cn", "arkimex -ts_arkimex_fully_implicit"])
def test_implicit_time_stepping(kind):
    problem, text = Fisher(16), f"-ts_type {kind} -ts_adapt_type none -ts_max_time 0.2 -snes_mf"
    ours, newton = (problem.gather(problem.integrate(f"{text} {t}")) for t in (flags(), ""))
    np.testing.assert_allclose(ours, newton, atol=1e-6)


def test_ts_retries_a_step_that_failed():
    def residual(ts, time, u, rate, f):
        f.array[:] = rate.array_r + u.array_r + (np.nan if ts.getTimeStep() > 0.11 else 0)

    ts, u = keep(PETSc.TS().create()), PETSc.Vec().createMPI(8)
    u.set(1)
    ts.setIFunction(residual, u.duplicate())
    text = "-ts_type cn -ts_dt 0.4 -ts_max_time 1 -ts_exact_final_time matchstep"
    text += " -ts_max_snes_failures 5"
    with options(f"{flags()} {text}"):
        ts.setFromOptions()
    ts.solve(u)
    assert ts.getSNESFailures() == 1
    assert u.max()[1] == pytest.approx(np.exp(-1), abs=1e-3)


@pytest.mark.parametrize("layout", ["nest", "ghosted"])
def test_vectors_keep_their_kind(layout):
    def residual(snes, x, f):
        if layout == "ghosted":
            x.ghostUpdate()
            f.ghostUpdate()
        for part, out in zip(*(v.getNestSubVecs() if layout == "nest" else [v] for v in (x, f))):
            weights = 1 + np.arange(*part.getOwnershipRange())
            out.array[:] = weights * (part.array_r**3 - 8)

    if layout == "nest":
        x = PETSc.Vec().createNest([PETSc.Vec().createMPI(n) for n in (9, 14)])
    else:
        x = PETSc.Vec().createGhost([0] if WORLD.rank else [], 23)
    x.set(1)
    snes = keep(PETSc.SNES().createPython(GCRO()))
    snes.setFunction(residual, x.duplicate())
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    assert (x.min()[1], x.max()[1]) == pytest.approx((2, 2))


@pytest.mark.parametrize("jacobian", ["exact", "assembled"])
@pytest.mark.parametrize("method", METHODS)
def test_application_with_live_state(method, jacobian, root):
    """It overwrites the SNES's function vector, and its Jacobian reads the last residual's x."""

    class Stateful(Bratu):
        def _counted_residual(self, snes, x, f):
            x.copy(state)
            self.residual(state, snes.getFunction()[0])
            snes.getFunction()[0].copy(f)

        def product(self, x, v, out):
            assert state.equal(x)
            super().product(state, v, out)

        def _assemble(self, snes, x, J, P):
            assert snes.getJacobian()[:2] == (J, P)
            self.assemble(state, J, P)

    class NeedsDM:
        def apply(self, pc, r, z):
            assert pc.getDM().getAttr("context") == "of the application"
            r.copy(z)

    def monitor(snes, iteration, norm):
        assert snes.getFunction()[0].norm() == pytest.approx(norm)

    def prepare(snes):
        snes.setMonitor(monitor)
        snes.getDM().setAttr("context", "of the application")
        if jacobian == "exact":
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(NeedsDM())

    problem = Stateful(17, 5.0, 0.0)
    state = problem.start()
    text = "-snes_linesearch_type basic -ksp_type preonly -pc_type redundant -snes_rtol 1e-11"
    result = solve(problem, text, method, jacobian, prepare)
    assert_root(result, root)
    assert state.equal(result.vec)
