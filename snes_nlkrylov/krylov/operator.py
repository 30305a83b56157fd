"""A linear problem as the inner iterations see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from .space import Block

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]
#: Takes a step's number and its residual norm, and shows them to a monitor. True ends the solve.
Show = Callable[[int, float], bool | None]
#: Takes the residual norm after a step, and says whether that was the last.
IsDone = Callable[[float], bool]
INNER_SOLVE = PETSc.Log.Event("NLKrylovInner")


class Operator(Protocol):
    """A matrix J with its right preconditioner M."""

    has_pc: bool

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None: ...

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None: ...

    def restrict(self, direction: PETSc.Vec) -> None:
        """Clear the unknowns that may not move."""

    def hermitian_flag(self) -> bool | None:
        """What the matrix says of its symmetry, if it says anything."""


class LinearSystem(NamedTuple):
    """Find x with Jx near b, up to the span of V. Jx goes into `image`."""

    multiply: Apply
    precondition: Apply | None
    V: Block
    b: PETSc.Vec
    x: PETSc.Vec
    image: PETSc.Vec
    #: Takes a step's number and residual norm, and shows them to the monitors.
    is_done: Callable[[int, float], bool]
