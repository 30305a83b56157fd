"""The records that several layers exchange. Signs follow PETSc: x₊ = x - α·step.

P holds the window's directions and V ≈ JP their orthonormal images. g is the residual as the linear
model weighs it, which is f itself unless there are bounds, a scale or a null space.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from petsc4py.PETSc import Vec

from .constants import TIGHTEST

#: A smaller gain changes ‖f‖ by no more than rounding does.
USELESS_GAIN = 1e-7


class PcKind(Enum):
    """Preconditioners, by what their set-up costs and buys."""

    NONE = auto()
    CHEAP = auto()
    EXPENSIVE = auto()
    #: A complete factorisation. It counts as exact only once an application has shown it to be.
    DIRECT = auto()

    @property
    def is_cheap(self) -> bool:
        return self in (PcKind.NONE, PcKind.CHEAP)


class WindowUse(Enum):
    """What an inner solve does with the window."""

    NONE = "plain"
    DEFLATE = "deflated by the window"
    AUGMENT = "augmented by the window"


@dataclass(frozen=True)
class Method:
    """What tells the paper's methods apart: nlGCR, nlGMRESR, nlGCRO, nlLGMRES and nlOrthomin."""

    use: WindowUse
    #: Whether the subroutine takes several steps.
    nested: bool = True
    #: Whether each step minimises the true residual over the window, and not the model's.
    minimises: bool = False


@dataclass(frozen=True)
class Sizes:
    """A method with the sizes of its cycles and its window."""

    method: Method
    #: The most steps of an inner solve, and the most directions in the window.
    m: int
    k: int
    #: The window's size under a short recurrence.
    short_k: int
    #: Whether m may grow up to the restart that the application has chosen.
    follows_restart: bool


class Task(NamedTuple):
    """What one inner solve is asked to do."""

    #: The most Krylov steps; augmentation comes on top.
    steps: int
    rtol: float = 0.0
    #: Whether V may stand in for JP.
    images_hold: bool = False
    #: Whether the Krylov basis is wanted afterwards.
    keep_basis: bool = False


class Aim(NamedTuple):
    """What one linear solve must reach."""

    #: The factor by which both the residual and the preconditioned residual must fall.
    reduction: float
    #: The 2-norm that may be left of the residual.
    norm: float = math.inf
    #: Whether it may be tighter than the KSP's own tolerance.
    may_tighten: bool = False

    def resolved(self, rtol: float) -> Aim:
        """The aim for a KSP with this relative tolerance, which is 0 if it solves exactly."""
        if self.may_tighten or not rtol:
            return self._replace(reduction=max(self.reduction, TIGHTEST))
        return Aim(max(self.reduction, rtol))


class Outcome(NamedTuple):
    """What one linear solve has reached."""

    steps: int
    reduction: float
    #: Whether it has met its aim.
    has_arrived: bool


class Pair(NamedTuple):
    """A direction p̂ and its image v̂ = Jp̂."""

    direction: Vec
    image: Vec
    inner_steps: int
    #: Whether it comes from a short recurrence, which a smaller window serves as well.
    is_short: bool = False
    #: The u with p̂ = M⁻¹u, if p̂ is a single application of the preconditioner.
    source: Vec | None = None


class Step(NamedTuple):
    """A step, and what the linear model expects of it."""

    vector: Vec
    #: The g that the model expects after the whole step.
    model: Vec
    inner_steps: int
    #: ‖model‖/‖g‖, the paper's η.
    eta: float
    #: ‖vector‖, in units of the scale if there is one.
    norm: float
    #: Whether it was made from an empty window with the Jacobian at x, as an inexact Newton step.
    fresh: bool
    #: ‖Vᴴg‖/‖g‖. It measures a small gain accurately, where 1 - η would cancel.
    gain: float = 1.0

    @property
    def usable(self) -> bool:
        """Whether it is finite, and promises more than rounding errors could give."""
        return self.gain > USELESS_GAIN and 0 < self.norm < math.inf


@dataclass(slots=True)
class Stopping:
    """The SNES's criteria for stopping, as far as we can know them."""

    #: ‖f‖ at the start.
    first_norm: float
    #: The ‖f‖ that passes PETSc's default test.
    target: float
    stol: float
    #: Whether any step below stol ends the solve: under the application's stol or test, or a TS.
    trusts_small_steps: bool
    max_it: int
    #: False if `max_it` is our own default, which replaces PETSc's.
    max_it_is_chosen: bool


@dataclass(slots=True, unsafe_hash=True)
class Statistics:
    """The work of a solve. Residual calls are counted by the SNES."""

    inner_steps: int = 0
    #: Jacobian products. A step of a KSP that is not ours counts as one.
    products: int = 0
    #: Calls of the application's Jacobian callback.
    jacobians: int = 0
    restarts: int = 0
    #: Set-ups of the preconditioner, and steps on a matrix from an earlier point.
    set_ups: int = 0
    secant_steps: int = 0


@dataclass(slots=True)
class Counts(Statistics):
    """Those of the solve under way, with what only the summary and the prices need."""

    #: Those of the PC, inside Newton's loop.
    applications: int = 0
    #: Whether Newton's method ran without our help, and whether a last resort took steps.
    used_newton: bool = False
    used_resort: bool = False
    #: What is at fault, if Newton has failed. None until that has been looked for.
    diagnosis: str | None = None
