"""The solver inside and around other solvers: nonlinear preconditioners, FAS and TS."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems.fisher import Fisher
from problems.grid import GridProblem, laplacian, shifted
from support import (
    assert_root,
    bratu,
    flags,
    keep,
    newton_root,
    options,
    solve,
    solve_with,
)

pytestmark = pytest.mark.mpi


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
    if name == "left npc" and PETSc.Sys.getVersion() >= (3, 26):
        pytest.skip("newtonls as a left preconditioner fails there under any outer solver")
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
