"""Habits of real programs that touch the whole process, so that each runs in one of its own."""

import platform
import sys

import pytest
from petsc4py import PETSc
from support import SHORTCUTS, flags, launch, script

PRELUDE = """
import ctypes, resource, sys
import numpy as np
import petsc4py
petsc4py.init(sys.argv)
from models import *
from scipy import sparse

def march(program, solves=5):
    for _ in range(solves):
        program.solve().assert_solved(1e-6)
        program.model.root = 1.02 * program.model.root
    print("marched")
"""
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="it sets x86's control word")

FLUSHES_SUBNORMALS = """
libm, environment = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
libm.fegetenv(environment)
environment[7] |= 0x8040
libm.fesetenv(environment)
assert sys.float_info.min / 4 == 0
march(Program(Reaction(8), LU))
no_root = Model(lambda x: x * x + 1, lambda x: sparse.diags(2 * x), np.full(4, 0.5))
assert Program(no_root, LU).solve().reason < 0
at_bounds = Program(Reaction(8), LU)
at_bounds.snes.setVariableBounds(at_bounds.vector(-1), at_bounds.vector(0))
assert at_bounds.solve().reason > 0
"""


@on_x86
def test_subnormals_that_are_flushed_to_zero(tmp_path):
    assert "marched" in script(1, tmp_path, PRELUDE + FLUSHES_SUBNORMALS)


@pytest.mark.parametrize("pc", ["lu", "ilu", "mg"])
@pytest.mark.parametrize("way", ["type", "run"])
def test_floating_point_traps_catch_nothing_of_ours(way, pc, tutorial, tmp_path):
    program, text = tutorial("snes/tutorials/ex5.c"), f"-da_refine 3 -par 6 -pc_type {pc} -fp_trap"
    if way == "run":
        command = sys.executable, "-m snes_nlkrylov run", program, text, SHORTCUTS
    elif PETSc.Sys.getVersion() < (3, 19):
        pytest.skip("there -python itself traps, under newtonls too")
    else:
        command = program, text, f"-python {flags()}"
    assert "Nonlinear solve converged" in launch(1, *command, "-snes_converged_reason")


MUMPS_FAILS = """
model = Model(lambda x: x**3 - 8, lambda x: sparse.diags(3 * x * x), np.arange(6.0), np.full(6, 2))
program = Program(model, "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps")
program.configure("-snes_linesearch_type bt")
assert program.solve().reason < 0
program.solve(np.arange(1.0, 7)).assert_solved()
print("recovered")
"""


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="it needs MUMPS")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failed_factorisation_ends_with_a_reason_and_is_got_over(ranks, tmp_path):
    assert "recovered" in script(ranks, tmp_path, PRELUDE + MUMPS_FAILS)


UNDER_A_LIMIT = """
n = 400_000
cubic = Model(None, lambda x: sparse.diags(1 + 3 * x * x), np.zeros(n), np.linspace(0.5, 1, n))
cubic.f = lambda x: x + x**3 - cubic.root - cubic.root**3
program = Program(cubic, "-pc_type jacobi -ksp_gmres_restart 1000 -snes_view")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500 * 2**20, -1))
march(program, 1)
"""


def test_work_vectors_respect_a_limit_on_memory(tmp_path):
    output = script(1, tmp_path, PRELUDE + UNDER_A_LIMIT)
    assert "marched" in output
    assert "would not fit" in output


@pytest.mark.parametrize(
    "option, advice",
    [
        ("-snes_nlkrylov_recylce", "did you mean -snes_nlkrylov_recycle?"),
        ("-snes_nlkylov_m 5", "did you mean -snes_nlkrylov_m?"),
        ("-nlkrylov_monitor", "did you mean -snes_nlkrylov_monitor?"),
        ("-snes_nlkrylov_ksp_monitor", "did you mean -nlkrylov_ksp_monitor?"),
        ("-nlkrylov_ksp_rtoll 0.1", "is no option of the inner KSP"),
    ],
)
def test_a_misspelt_option_gets_one_message(option, advice, tmp_path):
    output = script(2, tmp_path, PRELUDE + "march(Program(Reaction(5), LU))", option)
    assert output.count(advice) == 1


def test_right_options_get_none(tmp_path):
    text = "-snes_nlkrylov_m 5 -nlkrylov_ksp_monitor -other_snes_nlkrylov_k 3"
    assert "no option" not in script(1, tmp_path, PRELUDE + "march(Program(Reaction(5)))", text)
