"""Tests marked `mpi` run on any number of ranks. Those in programs/ start ranks of their own."""

import faulthandler
import os

import petsc4py
import pytest
from mpi4py import MPI  # noqa: F401

petsc4py.init([])  # pytest's arguments are not PETSc's

import support  # noqa: E402

_TERMINAL = os.dup(2)


@pytest.fixture(autouse=True)
def time_out_and_clean_up():
    """A hang ends this rank with a traceback, and mpiexec then ends the others."""
    faulthandler.dump_traceback_later(support.TIME_OUT + 20, exit=True, file=_TERMINAL)
    yield
    support.destroy_solvers()
    faulthandler.cancel_dump_traceback_later()
