"""Tests marked `mpi` run on any number of ranks. The others start their own, or need none."""

import faulthandler
import os

import petsc4py
import pytest
from mpi4py import MPI  # noqa: F401

petsc4py.init([])  # pytest's arguments are not PETSc's

import support  # noqa: E402
from studies import tutorials  # noqa: E402

_TERMINAL = os.dup(2)


@pytest.fixture(autouse=True)
def time_out_and_clean_up():
    """A hang ends this rank with a traceback, and mpiexec then ends the others."""
    faulthandler.dump_traceback_later(support.TIME_OUT + 20, exit=True, file=_TERMINAL)
    yield
    support.destroy_solvers()
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="session")
def build():
    """Compiles a client. A test skips where that cannot be done."""

    def build_source(source):
        support.need(tutorials.can_compile(source), "compilers")
        return tutorials.compile_program(source)

    return build_source


@pytest.fixture(scope="session")
def tutorial(build):
    def build_tutorial(name):
        source = tutorials.find(name)
        support.need(source, "tutorials")
        return build(source)

    return build_tutorial
