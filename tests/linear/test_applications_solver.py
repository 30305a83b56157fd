"""The application's KSP, PC and matrices behave as they do under newtonls."""

import numpy as np
import pytest
from models import (
    FULL_STEPS,
    GAMG,
    ILU,
    JACOBI,
    LU,
    Program,
    Reaction,
    call,
    error,
    fill,
    fill_matrix,
    ours_and_newton,
    printed,
    whole,
    whole_matrix,
)
from petsc4py import PETSc
from scipy import sparse
from support import WORLD, Reason, flags, keep, options

pytestmark = pytest.mark.mpi

BOLD = "-snes_nlkrylov_costs 1,50,50,1"


def load_steps(program, count=5, growth=1.02):
    for _ in range(count):
        program.model.root = growth * program.model.root
        program.solve().assert_solved(1e-6)
    return program


def test_geometric_multigrid_assembles_its_levels_through_the_snes():
    def system(snes):
        grid = snes.getDM()
        line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (grid.sizes[0],) * 2)
        return line * grid.sizes[0], 1 / grid.sizes[0]

    def residual(snes, u, f):
        A, h = system(snes)
        fill(f, A @ whole(u) + h * (np.sinh(whole(u)) - load))

    def jacobian(snes, u, J, P):
        A, h = system(snes)
        fill_matrix(P, A + sparse.diags(h * np.cosh(whole(u))))

    roots = []
    for method in "GCRO", "newtonls":
        grid, snes = PETSc.DMDA().create([65], stencil_width=1), keep(PETSc.SNES().create())
        snes.setDM(grid)
        snes.setFunction(residual, grid.createGlobalVec())
        snes.setJacobian(jacobian)
        u = grid.createGlobalVec()
        with options(f"{flags(method)} -pc_type mg -pc_mg_levels 3"):
            snes.setFromOptions()
            for load in 10, 11, 80:  # noqa: B007
                snes.solve(None, u)
                assert snes.reason > 0
        roots.append(whole(u))
    assert error(*roots) < 1e-7


def reset(pc):
    pc.reset()


def reset_and_refill(pc):
    matrices = pc.getOperators()
    pc.reset()
    pc.setOperators(*matrices)


def change_type_and_back(pc):
    kind = pc.getType()
    pc.setType("none")
    pc.setType(kind)


@pytest.mark.parametrize("spoil", [reset, reset_and_refill, change_type_and_back])
@pytest.mark.parametrize("when", ["assembly", "monitor"])
@pytest.mark.parametrize("pc", [GAMG, ILU])
def test_a_callback_may_undo_the_pcs_set_up(spoil, when, pc):
    program = load_steps(Program(Reaction(), pc), 2)

    def now_and_then(*_):
        if len(program.assemblies) % 2:
            spoil(program.ksp.getPC())

    if when == "assembly":
        program.after_assembly = now_and_then
    else:
        program.snes.setMonitor(now_and_then)
    load_steps(program)


@pytest.mark.parametrize(
    "pc",
    [
        "-pc_type bjacobi -sub_pc_type lu",
        "-pc_type composite -pc_composite_pcs bjacobi -sub_0_sub_pc_type lu",
    ],
)
def test_the_parts_of_a_pc_follow_the_matrix_in_a_transposed_solve(pc):
    def run(method):
        text = f"{pc} -ksp_type {'preonly' if WORLD.size == 1 else 'gmres'} {BOLD}"
        program = load_steps(Program(Reaction(), text, method))
        program.ksp.setType("preonly")
        load, adjoint = program.vector(1.0), program.vector(0.0)
        program.ksp.solveTranspose(load, adjoint)
        ends = program.vec.getOwnershipRanges()
        J = whole_matrix(program.matrix)
        blocks = sparse.block_diag([J[a:b, a:b] for a, b in zip(ends, ends[1:])])
        return error(blocks.T @ whole(adjoint), whole(load))

    assert max(ours_and_newton(run)) < 1e-10


def test_a_kept_block_jacobi_leaves_the_block_that_the_matrix_has_discarded(capfd):
    """On several ranks MatCopy zeroes the diagonal block, and puts a new one in its place."""
    program = Program(Reaction(), f"-pc_type bjacobi -sub_pc_type lu {BOLD} -snes_nlkrylov_monitor")
    program.after_assembly = lambda: program.matrix.copy().copy(program.matrix)
    load_steps(program)
    assert "the set-up failed" not in printed(capfd)


@pytest.mark.parametrize("checks", ["", "-snes_check_jacobian_domain_error"])
def test_a_jacobian_may_give_up_at_a_shortcut(checks):
    program = load_steps(Program(Reaction(), f"{LU} {BOLD} {checks}"))
    start, refusals = program.x, []

    def assemble(snes, x, J, P):
        if not refusals and (whole(x) != start).any():
            refusals.append(snes.its)
            J.setValue(first := J.getOwnershipRange()[0], first, 1.0, addv=True)
            if WORLD.rank == 0:
                call("SNESSetJacobianDomainError", snes)
        else:
            program.assemble(snes, x, J, P)

    program.snes.setJacobian(assemble, program.matrix)
    load_steps(program, 1)
    assert refusals == [0]


def test_a_jacobian_that_gives_up_at_an_iterate_ends_the_solve_with_its_reason():
    program = Program(Reaction(), f"{LU} -snes_check_jacobian_domain_error")

    def give_up():
        if len(program.assemblies) == 2:
            program.matrix.setValue(0, 0, 1.0, addv=True)
            call("SNESSetJacobianDomainError", program.snes)

    program.after_assembly = give_up
    assert program.solve().reason == Reason.DIVERGED_JACOBIAN_DOMAIN


def test_what_the_jacobian_writes_into_the_residual_is_the_right_hand_side():
    def run(method):
        program = Program(Reaction(), f"{LU} {FULL_STEPS} -snes_max_it 2", method)
        program.after_assembly = lambda: program.snes.getFunction()[0].scale(0.5)
        return program.solve().x

    assert error(*ours_and_newton(run)) < 1e-8


@pytest.mark.parametrize("norm", ["unpreconditioned", "natural", "preconditioned"])
def test_cgs_absolute_tolerance_is_in_its_own_norm(norm):
    atol = {"unpreconditioned": 1e-3, "natural": 1e-7, "preconditioned": 1e-12}[norm]
    text = f"{GAMG} -ksp_type cg -ksp_norm_type {norm} -ksp_rtol 1e-10 -ksp_atol {atol}"
    text += " -snes_rtol 1e-11 -snes_stol 0 -snes_nlkrylov_level linear"
    ours, newton = ours_and_newton(lambda m: Program(Reaction(rows=1e10), text, m).solve())
    assert ours.reason > 0
    assert ours.iterations <= newton.iterations


def test_a_cancelled_ksp_monitor_no_longer_lowers_the_level():
    watched, unwatched = (Program(Reaction(), f"{LU} {BOLD}") for _ in range(2))
    watched.ksp.setMonitor(lambda *_: None)
    watched.ksp.monitorCancel()
    assert len(load_steps(watched).assemblies) == len(load_steps(unwatched).assemblies)


@pytest.mark.parametrize("pc", [JACOBI, ILU, GAMG])
@pytest.mark.parametrize("spare", [1, 1.5, 5])
def test_the_limit_on_steps_holds_over_all_tries_and_newtons_steps_suffice(pc, spare):
    def run(method, text):
        program, steps = Program(Reaction(20, wind=0.3), f"{pc} {text}", method), []
        program.snes.setMonitor(lambda *_: steps.append(program.ksp.getIterationNumber()))
        for program.model.rate in 30, 31, 3000, 3100, 3:
            program.model.root = 1.01 * program.model.root
            program.solve().assert_solved(1e-4)
        return max(steps)

    limit = int(spare * (run("newtonls", "") + 2))
    assert run("GCRO", f"-ksp_max_it {limit} {BOLD}") <= limit


def test_a_solve_that_fails_has_taken_no_more_than_the_limit():
    program = load_steps(Program(Reaction(20, wind=0.3), f"{JACOBI} -snes_linesearch_type bt"), 2)
    program.ksp.setTolerances(rtol=1e-30, max_it=700)
    program.model.root = 2 * program.model.root
    assert program.solve().reason == Reason.DIVERGED_LINEAR_SOLVE
    assert program.ksp.getIterationNumber() <= 700
