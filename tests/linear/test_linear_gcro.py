"""LinearGCRO behaves as a KSP does, and keeps its PC over a sequence of matrices."""

import gc
from ctypes import c_int

import numpy as np
import pytest
from models import (
    FACTOR,
    GAMG,
    ILU,
    JACOBI,
    CountingPC,
    Program,
    Reaction,
    error,
    fill,
    fill_matrix,
    get,
    implicit_stepper,
    march,
    new_matrix,
    printed,
    whole,
)
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import WORLD, keep, options, raises

from snes_nlkrylov import GCRO, LinearGCRO

pytestmark = pytest.mark.mpi

OURS = "-ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO"
Reason = PETSc.KSP.ConvergedReason
every_pc = pytest.mark.parametrize("pc", [FACTOR, ILU, JACOBI, GAMG, "-pc_type none"])
both_norms = pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned"])
both_winds = pytest.mark.parametrize("wind", [0.0, 0.5], ids=["symmetric", "wind"])


class Sequence:
    """Diffusion with a coefficient and a load that drift, in one Mat that is refilled."""

    def __init__(self, text, n=20, wind=0.0, solver=OURS):
        self.model, self.text = Reaction(n, wind=wind), f"{solver} {text}"
        self.x = fill(PETSc.Vec().createMPI(n * n), 0)
        self.b, self.matrix = self.x.duplicate(), new_matrix(self.x, self.model.A)
        self.ksp = keep(PETSc.KSP().create())
        self.move(0.0)
        with options(self.text):
            self.ksp.setFromOptions()

    def move(self, time):
        model = self.model
        self.take(model.jacobian(model.root * np.sin(time)), 1 + np.sin(3 * model.X + time))

    def take(self, A, load):
        self.A, self.load = sparse.csc_matrix(A), load
        fill_matrix(self.matrix, A)
        fill(self.b, load)
        self.ksp.setOperators(self.matrix)

    def solve(self, method=PETSc.KSP.solve):
        with options(self.text):
            method(self.ksp, self.b, self.x)
        return self.ksp.getConvergedReason()

    def run(self, solves, step=0.05):
        """Returns the iterations of each solve, and checks each answer."""
        steps = []
        for time in step * np.arange(solves):
            self.move(time)
            assert self.solve() > 0
            assert self.error < 1e3 * self.ksp.rtol
            steps.append(self.ksp.getIterationNumber())
        return steps

    def count_pc(self):
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(context := CountingPC())
        return context

    @property
    def error(self):
        return error(whole(self.x), spsolve(self.A, self.load))

    def residual_norm(self, x):
        return np.linalg.norm(self.load - self.A @ whole(x))


@every_pc
@both_norms
@both_winds
def test_a_sequence_takes_about_the_steps_of_gmres_or_fewer(pc, norm, wind):
    text = f"{pc} -ksp_norm_type {norm} -ksp_rtol 1e-8"
    steps = Sequence(text, wind=wind).run(14)
    if pc != FACTOR:
        gmres = Sequence(text, wind=wind, solver="-ksp_type gmres").run(14)
        restarts = wind and max(gmres) > 60
        # Multigrid is kept, and its age may cost a step a solve before that counts against it.
        assert sum(steps) - len(steps) * (pc == GAMG) < (0.6 if restarts else 1.2) * sum(gmres)


@pytest.mark.parametrize("how", ["setOperators", "refilled only", "a new Mat"])
def test_the_pc_is_kept(how):
    sequence = Sequence("-ksp_rtol 1e-8")
    pc, model = sequence.count_pc(), sequence.model
    for time in 0.01 * np.arange(20):
        sequence.A = model.jacobian(model.root * time).tocsc()
        if how == "a new Mat":
            sequence.matrix = new_matrix(sequence.x, sequence.A)
        fill_matrix(sequence.matrix, sequence.A)
        if how != "refilled only":
            sequence.ksp.setOperators(sequence.matrix)
        assert sequence.solve() > 0
        assert sequence.error < 1e-7
    assert pc.set_ups <= 4


@every_pc
@both_norms
def test_unrelated_matrices_are_solved_as_accurately_as_by_gmres(pc, norm):
    text = f"{pc} -ksp_norm_type {norm} -ksp_rtol 1e-9"
    ours, gmres = Sequence(text, 12), Sequence(text, 12, solver="-ksp_type gmres")
    random = np.random.default_rng(0)
    for _ in range(10):
        rows = 10 ** random.uniform(-3, 3) * 10 ** random.uniform(-1, 1, 144)
        A = sparse.diags(rows) @ (ours.model.A + sparse.diags(random.uniform(0, 2, 144)))
        load = rows * random.normal(size=144)
        for sequence in ours, gmres:
            sequence.take(A, load)
        if gmres.solve() > 0:
            assert ours.solve() > 0
            assert ours.error < max(1e-6, 10 * gmres.error)


@pytest.mark.parametrize("pc", [FACTOR, ILU, GAMG])
def test_a_lifted_penalty_does_not_hide_from_an_old_pc(pc):
    sequence = Sequence(f"{pc} -ksp_rtol 1e-8")
    model = sequence.model
    for penalty in 1e10, 1e10, 1e10, 0.0:
        sequence.take(model.A + sparse.diags(penalty * model.edge), 1 + model.X)
        assert sequence.solve() > 0
    assert sequence.error < 1e-6


@every_pc
@both_winds
def test_monitors_see_the_true_residual_of_each_step(pc, wind):
    text = f"{pc} -ksp_norm_type unpreconditioned -ksp_rtol 1e-7"
    sequence, seen = Sequence(text, wind=wind), []

    def monitor(ksp, step, norm):
        seen.append((step, norm, sequence.residual_norm(ksp.buildSolution())))

    sequence.ksp.setMonitor(monitor)
    sequence.ksp.setConvergenceHistory(reset=True)
    for time in 0.1 * np.arange(5):
        seen.clear()
        sequence.move(time)
        assert sequence.solve() == Reason.CONVERGED_RTOL
        steps, norms, true_norms = np.transpose(seen)
        assert list(steps) == list(range(sequence.ksp.getIterationNumber() + 1))
        np.testing.assert_allclose(norms, true_norms, rtol=1e-3, atol=1e-11 * norms[0])
        assert norms[-1] == sequence.ksp.getResidualNorm() <= 1e-7 * norms[0] < norms[-2]
        assert list(sequence.ksp.getConvergenceHistory()) == list(norms)


@both_winds
@pytest.mark.parametrize("pc", [ILU, GAMG])
def test_the_default_norm_is_the_preconditioned_one(pc, wind):
    sequence = Sequence(pc, wind=wind)
    for _ in range(3):
        fill(sequence.b, load := np.random.default_rng(sequence.ksp.its).normal(size=400))
        assert sequence.solve() > 0
        r, z = (
            fill(sequence.x.duplicate(), load - sequence.A @ whole(sequence.x)),
            sequence.b.copy(),
        )
        sequence.ksp.getPC().apply(r, z)
        assert sequence.ksp.getResidualNorm() == pytest.approx(z.norm(), rel=1e-4)


@every_pc
def test_a_monitor_changes_no_bit_and_runs_repeat(pc):
    watched, plain = Sequence(pc, wind=0.5), Sequence(pc, wind=0.5)
    if WORLD.rank == 0:
        watched.ksp.setMonitor(lambda *_: None)
    assert watched.run(6) == plain.run(6)
    np.testing.assert_allclose(whole(watched.x), whole(plain.x), rtol=1e-12)


@pytest.mark.parametrize("pc", [JACOBI, GAMG])
@both_winds
def test_limits_and_tolerances(pc, wind):
    sequence = Sequence(f"{pc} -ksp_rtol 1e-12 -ksp_max_it 3", wind=wind)
    for time in 0.0, 0.1:
        sequence.move(time)
        assert sequence.solve() == Reason.DIVERGED_MAX_IT
        assert sequence.ksp.getIterationNumber() == 3
    sequence.ksp.setTolerances(rtol=1e-30, atol=1e-3, max_it=1000)
    assert sequence.solve() == Reason.CONVERGED_ATOL
    assert 1e-7 < sequence.ksp.getResidualNorm() < 1e-3


def test_a_limit_that_cg_just_meets_is_met():
    cg = Sequence(ILU, solver="-ksp_type cg")
    assert cg.solve() > 0
    assert Sequence(f"{ILU} -ksp_max_it {cg.ksp.getIterationNumber()}").solve() > 0


def test_a_test_of_the_applications_decides():
    sequence = Sequence(GAMG)
    sequence.ksp.setConvergenceTest(lambda _, step, norm: Reason.CONVERGED_ITS * (step == 2))
    for time in 0.0, 0.1, 0.2:
        sequence.move(time)
        assert (sequence.solve(), sequence.ksp.getIterationNumber()) == (Reason.CONVERGED_ITS, 2)


def test_it_smooths_with_no_norm():
    sequence = Sequence(f"{ILU} -ksp_norm_type none -ksp_convergence_test skip -ksp_max_it 4")
    assert (sequence.solve(), sequence.ksp.getIterationNumber()) == (Reason.CONVERGED_ITS, 4)


@every_pc
def test_an_initial_guess_is_used_only_on_request(pc):
    sequence = Sequence(f"{pc} -ksp_rtol 1e-8")
    fill(sequence.x, np.nan)
    sequence.run(2)
    sequence.ksp.setInitialGuessNonzero(True)
    fill(sequence.x, spsolve(sequence.A, sequence.load))
    assert (sequence.solve(), sequence.ksp.getIterationNumber()) == (Reason.CONVERGED_RTOL, 0)
    sequence.run(4)


@pytest.mark.parametrize("pc", [JACOBI, GAMG])
def test_a_zero_right_hand_side_gives_zero(pc):
    sequence = Sequence(pc)
    sequence.run(2)
    fill(sequence.b, 0)
    assert sequence.solve() > 0
    assert not whole(sequence.x).any()


@pytest.mark.parametrize("pc", [JACOBI, f"{GAMG} -mg_coarse_pc_type svd"])
def test_a_null_space_is_taken_out(pc):
    sequence = Sequence(f"{pc} -ksp_rtol 1e-9")
    A, constants = sequence.model.A, PETSc.NullSpace().create(constant=True)
    A = A - sparse.diags(np.ravel(A.sum(1)))
    sequence.matrix.setNullSpace(constants)
    sequence.matrix.setTransposeNullSpace(constants)
    for time in 0.1 * np.arange(4):
        sequence.take((1 + time) * A, load := 1 + np.sin(3 * sequence.model.X + time))
        assert sequence.solve() > 0
        assert abs(whole(sequence.x).mean()) < 1e-8
        assert error(sequence.A @ whole(sequence.x), load - load.mean()) < 1e-6


@pytest.mark.parametrize("pc", [FACTOR, ILU, JACOBI])
@both_norms
def test_transposed_solves_between_the_others(pc, norm):
    sequence = Sequence(f"{pc} -ksp_rtol 1e-9 -ksp_norm_type {norm}", 12, wind=0.5)
    for time in 0.1 * np.arange(4):
        sequence.move(time)
        for method, A in (PETSc.KSP.solve, sequence.A), (PETSc.KSP.solveTranspose, sequence.A.T):
            assert sequence.solve(method) > 0
            assert error(whole(sequence.x), spsolve(A.tocsc(), sequence.load)) < 1e-6


@every_pc
@pytest.mark.parametrize("spoilt", ["load", "matrix"])
def test_nan_is_a_failure_that_leaves_x_finite_and_the_solver_fit(pc, spoilt):
    if (pc, spoilt) == (GAMG, "matrix"):
        pytest.skip("GAMG's own set-up raises on such a matrix")
    sequence = Sequence(pc)
    sequence.run(2)
    nan = np.where(np.arange(400) == 7, np.nan, 0)
    A, load = sequence.A, sequence.load
    sequence.take(*((A, load + nan) if spoilt == "load" else (A + sparse.diags(nan), load)))
    assert sequence.solve() in (Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED)
    assert np.isfinite(whole(sequence.x)).all()
    sequence.run(2)


def test_a_wind_that_rises_after_a_symmetric_start():
    sequence = Sequence(f"{JACOBI} -ksp_rtol 1e-8 -ksp_divtol 10")
    for wind in 0.0, 0.0, 5.0, 5.0:
        sequence.take(Reaction(20, wind=wind).A, np.cos(40 * wind * sequence.model.X))
        assert sequence.solve() > 0
        assert sequence.error < 1e-5


@pytest.mark.parametrize("load", [0.0, np.nan])
def test_a_start_that_gmres_does_not_test(load):
    sequence = Sequence(GAMG, wind=0.5)
    for time in 0.01 * np.arange(8):
        sequence.take(sequence.A * (1 + time), np.random.default_rng(sequence.ksp.its).random(400))
        sequence.solve()
        sequence.take(sequence.A * 1.001, np.full(400, load))
        assert (sequence.solve() > 0) == (load == 0)


def test_a_zero_pivot_is_the_pcs_failure():
    sequence = Sequence(f"{ILU} -sub_pc_factor_shift_type none")
    sequence.take(0 * sequence.A, sequence.load)
    assert sequence.solve() == Reason.DIVERGED_PCSETUP_FAILED
    sequence.run(2)


def test_a_strict_ksp_raises_only_when_a_solve_fails():
    sequence = Sequence(f"{GAMG} -ksp_error_if_not_converged")
    sequence.run(5)
    sequence.ksp.setTolerances(rtol=1e-14, max_it=2)
    with pytest.raises(PETSc.Error):
        sequence.solve()


def test_others_get_a_pc_for_the_present_matrix():
    sequence = Sequence(FACTOR)
    sequence.run(4, step=0.01)
    sequence.ksp.getPC().apply(sequence.b, sequence.x)
    assert sequence.error < 1e-12
    sequence.run(4, step=0.01)


def test_the_applications_word_on_set_ups_holds():
    held, eager = Sequence("-ksp_reuse_preconditioner"), Sequence("")
    held_pc, eager_pc = held.count_pc(), eager.count_pc()
    held.run(5, step=1.0)
    for time in 0.01 * np.arange(5):
        eager.move(time)
        eager.ksp.setUp()
        assert (eager.solve(), eager.ksp.getIterationNumber()) == (Reason.CONVERGED_RTOL, 1)
    assert (held_pc.set_ups, eager_pc.set_ups) == (1, 5)


@pytest.mark.skipif(WORLD.size > 1, reason="Eisenstat's PC fails in parallel under any KSP")
def test_a_pc_that_changes_the_system():
    Sequence("-pc_type eisenstat -ksp_rtol 1e-9", wind=0.2).run(5)


def test_another_pc_and_another_size():
    sequence = Sequence(GAMG)
    sequence.run(3)
    sequence.ksp.getPC().setType("jacobi")
    sequence.run(3)
    smaller = Sequence(JACOBI, 9)
    smaller.ksp = sequence.ksp
    smaller.ksp.reset()
    smaller.run(3)


def test_another_type_takes_over_and_sets_up_for_each_matrix():
    sequence = Sequence("")
    pc = sequence.count_pc()
    sequence.run(3, step=0.01)
    sequence.ksp.setType("preonly")
    gc.collect()
    before = pc.set_ups
    sequence.run(3)
    assert pc.set_ups == before + 3


def test_one_instance_serves_one_ksp():
    solver = LinearGCRO()
    keep(PETSc.KSP().createPython(solver))
    with raises(ValueError, "serves another KSP"):
        keep(PETSc.KSP().create()).createPython(solver)


def test_the_classes_are_not_taken_for_each_other():
    with raises(ValueError, "is a KSP"):
        keep(PETSc.SNES().create()).createPython(LinearGCRO())
    with raises(ValueError, "snes_nlkrylov.LinearGCRO"):
        keep(PETSc.KSP().create()).createPython(GCRO())


def test_a_rectangular_matrix_is_refused():
    matrix = PETSc.Mat().createAIJ((6, 4), nnz=1)
    matrix.assemble()
    ksp, (x, b) = keep(PETSc.KSP().createPython(LinearGCRO())), matrix.createVecs()
    ksp.getPC().setType("none")
    ksp.setOperators(matrix)
    with raises(ValueError, "square"):
        ksp.solve(b, x)


def test_an_exception_in_a_monitor_leaves_x_finite_and_the_pc_free():
    def refuse(ksp, step, norm):
        if step == 2:
            raise KeyError("enough")

    sequence = Sequence(GAMG)
    sequence.run(3)
    sequence.ksp.setMonitor(refuse)
    sequence.move(1.0)
    with raises(KeyError, "enough"):
        sequence.solve()
    assert np.isfinite(whole(sequence.x)).all()
    assert not get("PCGetReusePreconditioner", c_int, sequence.ksp.getPC())


def test_the_view_counts_solves_and_set_ups(capfd):
    sequence = Sequence(FACTOR)
    sequence.run(3, step=0.001)
    sequence.ksp.view()
    assert "solves: 3, set-ups of the PC: 1" in printed(capfd)


@pytest.mark.parametrize("method", ["newtonls", "GCRO"])
def test_it_serves_newtons_method(method):
    Program(Reaction(16), f"{OURS} {GAMG} -snes_ksp_ew", method).solve().assert_solved(1e-6)


def test_a_rosenbrock_method_keeps_its_pc_and_its_answer():
    def run(text):
        ts, u = implicit_stepper(
            Reaction(12), f"-ts_type rosw -ts_adapt_type none {text}", "ksponly"
        )
        ts.getSNES().getKSP().getPC().setType("python")
        ts.getSNES().getKSP().getPC().setPythonContext(pc := CountingPC())
        return march(ts, u, [1e-3] * 12), pc.set_ups

    (ours, set_ups), (direct, all_set_ups) = (
        run(f"{OURS} -ksp_rtol 1e-10"),
        run("-ksp_type preonly"),
    )
    assert error(ours, direct) < 1e-8
    assert set_ups <= all_set_ups / 2


def insulated(model):
    return model.A - sparse.diags(np.ravel(model.A.sum(1)))


def test_the_start_keeps_its_part_in_the_null_space():
    sequence = Sequence(f"{ILU} -ksp_rtol 1e-9 -ksp_initial_guess_nonzero")
    sequence.ksp.getPC().setType("jacobi")
    sequence.matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
    fill(sequence.x, 77)
    for time in 0.1 * np.arange(12):
        load = np.sin(3 * sequence.model.X + time)
        sequence.take(insulated(sequence.model), load - load.mean())
        assert sequence.solve() > 0
        assert whole(sequence.x).mean() == pytest.approx(77)


@pytest.mark.parametrize("pc", [JACOBI, GAMG])
def test_a_null_space_that_nobody_has_declared(pc):
    sequence, offsets = Sequence(f"{pc} -ksp_rtol 1e-7"), []
    for time in 0.01 * np.arange(25):
        load = np.sin(3 * sequence.model.X + time)
        sequence.take((1 + time) * insulated(sequence.model), load - load.mean())
        assert sequence.solve() > 0
        assert sequence.residual_norm(sequence.x) < 1e-4 * np.linalg.norm(sequence.load)
        offsets.append(abs(whole(sequence.x).mean()) / np.ptp(whole(sequence.x)))
    # GAMG's singular coarse solve leaves single offsets above 10 under PETSc's GMRES too.
    assert np.median(offsets) < 1
    assert max(offsets) < 1e3


def test_penalised_rows_that_move_are_as_accurate_as_under_gmres():
    text = f"{ILU} -ksp_rtol 1e-8"
    ours, gmres = Sequence(text, 12), Sequence(text, 12, solver="-ksp_type gmres")
    for centre in np.linspace(0.2, 0.8, 8):
        penalty = 1e9 * (np.hypot(ours.model.X - centre, ours.model.Y - 0.5) < 0.2)
        for sequence in ours, gmres:
            sequence.take(ours.model.A + sparse.diags(penalty), np.full(144, 1 + centre))
            assert sequence.solve() > 0
        force = penalty * spsolve(ours.A, ours.load)
        errors = [error(penalty * whole(sequence.x), force) for sequence in (ours, gmres)]
        assert errors[0] < max(1e-6, 10 * errors[1])


@pytest.mark.parametrize("pc", [JACOBI, GAMG])
def test_only_the_first_matrix_is_symmetric(pc):
    winds, gmres = (0.0, 0.3, 0.6), Sequence(pc, solver="-ksp_type gmres")
    ours = Sequence(pc)
    for wind in winds:
        for sequence in gmres, ours:
            sequence.take(Reaction(20, wind=wind).A, 1 + sequence.model.X)
            assert sequence.solve() > 0
            ours.ksp.setTolerances(max_it=2 * gmres.ksp.its)


@pytest.mark.parametrize("restart", [5, 200])
def test_the_restart_of_gmres_holds(restart):
    text = f"{JACOBI} -ksp_rtol 1e-9 -ksp_gmres_restart {restart} -ksp_max_it 40"
    ours, gmres = Sequence(text, wind=0.2), Sequence(text, wind=0.2, solver="-ksp_type gmres")
    for sequence in ours, gmres:
        sequence.ksp.setConvergenceHistory(reset=True)
        sequence.solve()
    norms = [sequence.ksp.getConvergenceHistory()[: restart + 1] for sequence in (ours, gmres)]
    np.testing.assert_allclose(*norms, rtol=1e-6)
    assert ours.ksp.getResidualNorm() <= 1.001 * gmres.ksp.getResidualNorm()


def test_a_restart_below_one_is_refused():
    with raises(ValueError, "ksp_gmres_restart takes at least 1"):
        Sequence("-ksp_gmres_restart 0")


def test_inside_a_pc_old_factors_leave_the_outer_ksp_its_accuracy():
    inner = f"{OURS} {FACTOR}".replace("-ksp", "-fieldsplit_0_ksp").replace(
        "-pc", "-fieldsplit_0_pc"
    )
    split = "-ksp_rtol 1e-10 -pc_type fieldsplit -pc_fieldsplit_block_size 2"
    sequence = Sequence(f"{split} {inner}", solver="-ksp_type gmres")
    sequence.run(6)
    assert sequence.error < 1e-8


def test_petscs_own_guess_shortens_the_solves():
    text = f"{GAMG} -ksp_rtol 1e-8"
    assert sum(Sequence(f"{text} -ksp_guess_type pod").run(12)) < 0.8 * sum(Sequence(text).run(12))
