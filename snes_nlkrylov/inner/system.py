"""One inner solve's problem, as Arnoldi's process and conjugate gradients both see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from ..vectors.space import Block

Operator = Callable[[PETSc.Vec, PETSc.Vec], None]


class LinearSystem(NamedTuple):
    """Find x with Jx near b, up to the span of V. Jx goes into `image`."""

    multiply: Operator
    precondition: Operator | None
    V: Block
    b: PETSc.Vec
    x: PETSc.Vec
    image: PETSc.Vec
    #: Takes a step's number and residual norm, and shows them to the monitors.
    is_done: Callable[[int, float], bool]
