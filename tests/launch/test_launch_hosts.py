"""The launcher on programs with threads, libraries, odd paths, and ranks that it cannot reach."""

import json
import os
import shutil
import site
import sys

import pytest
from studies.tutorials import petsc_flags
from support import ROOT, need
from test_launch import (
    HEAT,
    RUN,
    SHORTCUTS,
    TWO_RANKS,
    assert_served,
    execute,
    our_lines,
    program,
    reported,
)

SUMMARY = "-snes_nlkrylov_summary"
CUBE_ROOTS = r"""
#include <petscsnes.h>
#include <pthread.h>

static PetscErrorCode residual(SNES snes, Vec x, Vec f, void *unused) {
  PetscCall(VecCopy(x, f));
  PetscCall(VecPow(f, 3));
  return VecShift(f, -8);
}

static void *solve(void *unused) {
  SNES snes;
  Vec x;
  PetscReal largest;
  VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, 4, &x);
  VecSet(x, 3);
  SNESCreate(PETSC_COMM_WORLD, &snes);
  SNESSetFunction(snes, NULL, residual, NULL);
  SNESSetUseMatrixFree(snes, PETSC_FALSE, PETSC_TRUE);
  SNESSetFromOptions(snes);
  SNESSolve(snes, NULL, x);
  VecNorm(x, NORM_INFINITY, &largest);
  PetscPrintf(PETSC_COMM_WORLD, "root %.4f\n", (double)largest);
  SNESDestroy(&snes);
  VecDestroy(&x);
  return NULL;
}

int main(void) {
  pthread_t worker;
  PetscCall(PetscInitializeNoArguments());
#ifdef THREADS
  for (int turn = 0; turn < 2; turn++) {
    pthread_create(&worker, NULL, solve, NULL);
    pthread_join(worker, NULL);
  }
#endif
  solve(NULL);
  return PetscFinalize();
}
"""
ROOT_LINE = "root 2.0000"


def cube_roots(folder, *flags):
    need(petsc_flags() and shutil.which("mpicc"), "compilers")
    (source := folder / "roots.c").write_text(CUBE_ROOTS)
    execute("mpicc", source, "-o", folder / "roots", "-pthread", *flags, *petsc_flags())
    return folder / "roots"


def assert_served_roots(result, solves=1):
    assert result.stdout.count(ROOT_LINE) == solves and "nlKrylov summary" in result.stdout
    assert not our_lines(result.stderr)


def test_any_thread_can_solve(tmp_path):
    result = execute(*RUN, *TWO_RANKS, cube_roots(tmp_path, "-DTHREADS"), options=SUMMARY)
    assert_served_roots(result, solves=3)


def test_a_library_under_ctypes(tmp_path):
    library = cube_roots(tmp_path, "-shared", "-fPIC")
    call = "import ctypes, sys; sys.exit(ctypes.CDLL(sys.argv[1]).main())"
    result = execute(*RUN, *TWO_RANKS, sys.executable, "-c", call, library)
    (line,) = our_lines(result.stderr)
    assert ROOT_LINE in result.stdout and "import petsc4py.PETSc first" in line
    advised = f"import petsc4py.PETSc; {call}"
    assert_served_roots(execute(*RUN, sys.executable, "-c", advised, library, options=SUMMARY))


def test_a_library_with_a_private_petsc_gets_no_python_option(tmp_path):
    """The copy in Gmsh's wheel would call Python without its lock."""
    need(shutil.which("cc"), "compilers")
    source = """
        #include <stdlib.h>
        #include <string.h>
        int start() { return strstr(getenv("PETSC_OPTIONS"), "-python") != 0; }
    """
    library = tmp_path / "libmesher.so"
    execute("cc", "-shared", "-fPIC", "-xc", "-", "-o", library, stdin=source)
    call = "import petsc4py.PETSc, ctypes, sys; print(ctypes.CDLL(sys.argv[1]).start())"
    assert execute(*RUN, sys.executable, "-c", call, library).stdout.split() == ["0"]


def test_a_library_named_like_petscs(tmp_path):
    need(shutil.which("cc"), "compilers")
    source = (
        "int PetscInitializeNoArguments(); int start() { return PetscInitializeNoArguments(); }"
    )
    library = tmp_path / "libpetsctools.so"
    execute("cc", "-shared", "-fPIC", "-xc", "-", "-o", library, stdin=source)
    binary = cube_roots(tmp_path, "-Wl,--no-as-needed", library)
    assert_served_roots(execute(*RUN, binary, options=SUMMARY))


def test_the_interpreter_and_the_package_may_have_any_path(tmp_path):
    home = tmp_path / """it's a "$HOME" ${x} `y` \\z"""
    execute(sys.executable, "-m", "venv", "--without-pip", "--system-site-packages", home)
    (packages,) = home.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    shutil.copytree(ROOT / "snes_nlkrylov", home / "snes_nlkrylov")
    command = home / "bin/python", *RUN[1:], cube_roots(tmp_path)
    assert_served_roots(execute(*command, options=SUMMARY, PYTHONPATH=str(home), cwd=tmp_path))


#: It shortens the waits, which a test has no need to sit out.
IMPATIENT = """
import time
real = time.monotonic
time.monotonic = lambda: 15 * real()
"""


@pytest.mark.parametrize("bare_rank", [0, 1])
def test_a_rank_without_the_environment_leaves_all_to_newton(bare_rank, tmp_path):
    command = program(tmp_path, "report(Heat().figures())", base=IMPATIENT + HEAT)
    ranks = [["-n", "1", *command], ["-n", "1", *command]]
    ranks[bare_rank][2:2] = "env", "-u", "NLKRYLOV_PLAN", "-u", "PETSC_OPTIONS"
    result = execute(*RUN, "mpiexec", *ranks[0], ":", *ranks[1], options=SHORTCUTS)
    assert json.loads(result.stdout.splitlines()[0]) == reported(*TWO_RANKS, *command)
    assert "-python" not in result.stdout and "launched" not in result.stdout
    (line,) = our_lines(result.stderr)
    assert "a rank lacks the launcher's environment" in line


LATE = """
from mpi4py import MPI
from snes_nlkrylov.launch import arrival

world = MPI.COMM_WORLD
arrival._PATIENCE_SECONDS, arrival._LONG_PATIENCE_SECONDS = 0, 3
if world.rank:
    world.recv(source=0)
is_complete = arrival.all_are_present(world)
if not world.rank:
    world.send("rank 0 has given up", 1)
assert world.allgather(is_complete) == [False, False]
"""


def test_a_late_rank_comes_to_the_same_answer(tmp_path):
    assert "pending" not in execute(*TWO_RANKS, *program(tmp_path, LATE, base="")).stderr


#: Like ssh, it drops its flags, the host's name and the environment.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
shift
exec env -i PATH="$PATH" HOME="$HOME" sh -c "$*"
"""


def test_open_mpi_passes_the_environment_to_another_machine(tmp_path):
    if "HYDRA" in execute("mpiexec", "--version").stdout:
        pytest.skip("MPICH passes on the whole environment")
    (shell := tmp_path / "remote").write_text(REMOTE_SHELL)
    shell.chmod(0o755)
    command = program(tmp_path, "report(Heat().figures())")
    variables = {"OMPI_MCA_plm_rsh_agent": str(shell), "PRTE_MCA_plm_ssh_agent": str(shell)}
    users = filter(os.environ.get, ["PETSC_DIR", "LD_LIBRARY_PATH", "HOME"])
    variables["OMPI_MCA_mca_base_env_list"] = ";".join(users)
    remote = "mpiexec", "--host", "127.0.0.2:2", "-n", "2"
    ours = reported(*RUN, *remote, *command, options=SHORTCUTS, **variables)
    assert_served(ours, reported(*TWO_RANKS, *command))
    # Open MPI 4 refuses this flag beside the list.
    execute(*RUN, "mpiexec", "-x", "HOME", "-n", "1", "true")


def test_a_solver_that_gets_another_type_is_let_go(tmp_path):
    source = """
from snes_nlkrylov._petsc.takeover import FIELDS
for name in "newtontr", "ksponly", "nrichardson":
    heat = Heat().march(1)
    ours = FIELDS.operations["reset"].read(heat.snes)
    heat.snes.setType(name)
    assert FIELDS.operations["reset"].read(heat.snes) != ours
    heat.march(1).snes.reset()
    heat.snes.destroy()
"""
    assert not our_lines(execute(*RUN, *program(tmp_path, source)).stderr)
