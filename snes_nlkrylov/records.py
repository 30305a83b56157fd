"""What the parts of the solver tell each other. Signs follow PETSc: x₊ = x - α·step."""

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
    #: Complete factors. They are priced as such, but never assumed to be exact.
    DIRECT = auto()


class WindowUse(Enum):
    """What an inner solve does with the window."""

    NONE = "plain"
    DEFLATE = "deflated by the window"
    AUGMENT = "augmented by the window"


@dataclass(frozen=True)
class Method:
    """What tells the methods apart."""

    use: WindowUse
    #: Whether the subroutine takes several steps.
    nested: bool = True
    #: Whether each step minimises the true residual over the window, and not the model's.
    minimises: bool = False


METHODS = {
    "GCR": Method(WindowUse.NONE, nested=False),
    "GMRESR": Method(WindowUse.NONE),
    "GCRO": Method(WindowUse.DEFLATE),
    "LGMRES": Method(WindowUse.AUGMENT),
    "Orthomin": Method(WindowUse.NONE, nested=False, minimises=True),
}


@dataclass(frozen=True)
class Sizes:
    """A method with the sizes of its cycles and its window."""

    method: Method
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

    #: The part that may be left of the residual and of the preconditioned residual alike.
    reduction: float
    #: The 2-norm that may be left of the residual.
    norm: float = math.inf
    #: Whether it may be tighter than the KSP's own tolerance.
    may_tighten: bool = False

    def resolved(self, rtol: float) -> Aim:
        """For a KSP with this tolerance, which is 0 if it solves exactly."""
        if self.may_tighten or not rtol:
            return self._replace(reduction=max(self.reduction, TIGHTEST))
        return Aim(max(self.reduction, rtol))


class Outcome(NamedTuple):
    """What one linear solve has reached."""

    steps: int
    reduction: float
    has_arrived: bool


class Pair(NamedTuple):
    """A direction p̂ and its image v̂ = Jp̂."""

    direction: Vec
    image: Vec
    inner_steps: int
    #: Whether it comes from a short recurrence, which a smaller window serves as well.
    is_short: bool = False


class Step(NamedTuple):
    """A step, and what the linear model expects of it."""

    vector: Vec
    #: The g that the model expects after the whole step.
    model: Vec
    inner_steps: int
    #: ‖model‖/‖g‖, the paper's η.
    eta: float
    #: In units of the scale, if there is one.
    norm: float
    #: Whether it rests on nothing but the Jacobian at x.
    fresh: bool
    #: ‖Vᴴg‖/‖g‖, which unlike 1 - η does not cancel.
    gain: float = 1.0

    @property
    def usable(self) -> bool:
        return self.gain > USELESS_GAIN and 0 < self.norm < math.inf


@dataclass(slots=True)
class Stopping:
    """When the SNES will be content, as far as that can be known."""

    #: ‖f‖ at the start, and the norm at which PETSc's default test is content.
    first_norm: float
    target: float
    stol: float
    #: Whether any step below stol ends the solve: under the application's stol or test, or a TS.
    trusts_small_steps: bool
    max_it: int
    #: False if that is the limit that we put in the place of PETSc's.
    max_it_is_chosen: bool


class Ending(Enum):
    """The ends of a loop that are not a convergence test's success."""

    ROUNDING_FLOOR = auto()
    NOTHING_TO_SMOOTH = auto()
    EXACT_ROOT = auto()
    BELOW_ROUNDING = auto()
    OUTSIDE_DOMAIN = auto()
    NOT_FINITE = auto()
    JACOBIAN_DOMAIN = auto()
    PRECONDITIONER_FAILED = auto()
    PRODUCT_NOT_FINITE = auto()
    STAGNATION = auto()
    NO_DESCENT = auto()
    OUT_OF_EVALUATIONS = auto()
    OUT_OF_ITERATIONS = auto()
    BLEW_UP = auto()
    NPC_FAILED = auto()
    KSP_FAILED = auto()


class Stop(Exception):
    """Ends a loop. Raised on all ranks or on none, and never through PETSc's C code."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


@dataclass(slots=True)
class Counts:
    """The work of the solve under way. Residual calls are counted by the SNES."""

    inner_steps: int = 0
    products: int = 0
    jacobians: int = 0
    restarts: int = 0
    set_ups: int = 0
    secant_steps: int = 0
    used_newton: bool = False
    used_resort: bool = False
