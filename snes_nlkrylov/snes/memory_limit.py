"""Refusing a workspace that no machine of the run could hold."""

from __future__ import annotations

import math
import os

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .needs import Needs


def share_of_memory(x: PETSc.Vec, needs: Needs) -> tuple[float, float]:
    """For the fullest node: the workspace over its physical memory, and the bytes. Collective."""
    small = 3 * needs.k**2 + needs.capacity * (needs.capacity + needs.k)
    size = (needs.long_vectors * x.getLocalSize() + small) * np.dtype(PETSc.ScalarType).itemsize
    comm = x.comm.tompi4py()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.allreduce(size)
    node.Free()
    try:
        memory = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):
        memory = math.inf
    return comm.allreduce((size / memory, size), max)


def refuse_if_too_large(x: PETSc.Vec, needs: Needs, prefix: str) -> None:
    share, size = share_of_memory(x, needs)
    if share > 1:
        name, value = ("k", needs.settings.k) if 2 * needs.k > needs.m else ("m", needs.m)
        raise ValueError(
            f"-{prefix}snes_nlkrylov_{name} {value} needs {size / 2**30:.3g} GiB of memory on one "
            f"node, which has {size / share / 2**30:.3g} GiB; lower it"
        )
