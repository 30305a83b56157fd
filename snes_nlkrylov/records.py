"""What the parts of the loop tell each other. Signs follow PETSc: x₊ = x - α·step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

#: A PETSc.Vec. The policy reads these records too, and does not import PETSc.
Vec = Any

#: A smaller gain changes ‖f‖ by no more than rounding does.
USELESS_GAIN = 1e-7
#: The versions of the left preconditioner, the active set and the scale, or 0 for none.
Frame = tuple[int, int, int]
PLAIN_FRAME: Frame = 0, 0, 0


class PcKind(Enum):
    """Preconditioners, by what their set-up costs and buys."""

    NONE = auto()
    CHEAP = auto()
    DEAR = auto()
    #: Exact factors of the Jacobian itself.
    DIRECT = auto()


@dataclass(frozen=True)
class Factors:
    """What the price of a direct solver's set-up is estimated from."""

    #: Entries a row, or 0 if that is not known.
    fill: float = 0.0
    #: Whether they are PETSc's own, which have no dense kernels to speed up the factorisation.
    is_native: bool = False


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


@dataclass(frozen=True)
class Point:
    """An x with its true residual, in vectors that the application cannot overwrite."""

    x: Vec
    f: Vec
    #: ‖f‖ as the SNES sees it, and with the rows balanced by a scale. Bounds reduce both.
    norm: float
    level: float
    #: The residual as steps are judged by it; its norm; and the frame, or map f ↦ g, that made it.
    g: Vec
    merit: float
    frame: Frame
    #: The same for all records of one point.
    serial: int
    #: Whether g has been through the preconditioner.
    is_weighted: bool = False

    def without_frame(self) -> Point:
        return Point(
            self.x, self.f, self.norm, self.level, self.f, self.norm, PLAIN_FRAME, self.serial
        )


@dataclass(frozen=True)
class Situation:
    """Where a solve stands as an iteration begins."""

    iteration: int
    norm: float
    level: float
    #: The norm at which PETSc's default test will be content.
    target: float
    #: Whether the limit allows no iteration after this one.
    is_last: bool = False
    #: How far the application's hooks have just moved f, over its norm before.
    disturbance: float = 0.0
    #: Whether an update hook has posed a new problem, or the scale has changed.
    is_new_problem: bool = False
    #: Whether a linear update has passed the convergence test, which a true residual must.
    needs_true_residual: bool = False


class Origin(Enum):
    """Where a step starts."""

    HERE = auto()
    #: Here, which is also remembered as the anchor of a detour.
    NEW_ANCHOR = auto()
    ANCHOR = auto()
    #: At the end of the linear updates so far, which then add up to one long step.
    LINEAR_RUN = auto()


class Rebuild(Enum):
    """What becomes of the Jacobian before a step."""

    #: The step needs none.
    NOTHING = auto()
    #: Products move to the point if that is free. Matrices stay.
    PRODUCTS = auto()
    #: The matrices are assembled.
    MATRICES = auto()


class Direction(Enum):
    #: None is added: the step is from the window as it is.
    NONE = auto()
    SUBROUTINE = auto()
    SECANT = auto()
    #: A real solve by the application's KSP.
    APPLICATION = auto()
    RECYCLED = auto()


class Guess(Enum):
    """How far a recycled step is believed."""

    #: The start is only noted, for later solves.
    NONE = auto()
    #: If a probe of the residual agrees with it.
    PROBED = auto()
    #: If it lowers the merit.
    TRUSTED = auto()


class Search(Enum):
    #: The point stays.
    NONE = auto()
    #: The line search that the preset or the application chose.
    LINE = auto()
    TRUST_REGION = auto()
    #: The whole step, uphill if need be.
    UNDAMPED = auto()
    PSEUDO_TIME = auto()


class Patience(Enum):
    """The most lengths that a search tries."""

    ONE = 1
    #: A step from old information is cheaper to replace than to shorten.
    FEW = 3
    MANY = 20


@dataclass(frozen=True)
class Task:
    """What one inner solve is asked to do."""

    #: The most Krylov steps; augmentation comes on top.
    steps: int
    rtol: float
    #: Whether each empty slot of the window buys one more Krylov step.
    pads: bool = False
    #: Whether V may stand in for JP.
    images_hold: bool = False
    #: Whether the Krylov basis is wanted afterwards.
    keep_basis: bool = False


@dataclass(frozen=True)
class Plan:
    """One pass of the loop."""

    rebuild: Rebuild = Rebuild.NOTHING
    #: Why the PC is set up, if it is.
    set_up_cause: str = ""
    origin: Origin = Origin.HERE
    #: Whether steps are computed and judged with g = M⁻¹f.
    weighted: bool = False
    #: Why the window is emptied first, if it is.
    restart: str = ""
    #: If not 0, the window keeps only so many of its newest directions, with new images.
    refresh: int = 0
    direction: Direction = Direction.NONE
    task: Task = Task(0, 0.0)
    #: How many times longer than MatMFFD's default the differencing step is.
    stretch: float = 1.0
    #: The multiple of what the window leaves that a secant step takes.
    mixing: complex = 1.0
    guess: Guess = Guess.NONE
    search: Search = Search.LINE
    #: None is FEW for a step from old information, and MANY for a fresh one.
    patience: Patience | None = None
    #: A step whose η is above this goes unchecked, as a linear update.
    defer_above: float = math.inf
    #: Whether a step that lowers the merit may raise ‖f‖, and up to where.
    may_climb: bool = False
    ceiling: float = math.inf
    #: Whether a step that goes astray is rejected, as a more accurate solve is on offer.
    doubts_step: bool = False
    #: A trial with a smaller ‖f‖ ends the solve, and need not be weighed.
    unweighted_below: float = 0.0
    #: If below 1, only the whole step is tried, and it must reduce the merit so far.
    largest_ratio: float = 1.0
    #: If above 1, a fresh step is first tried at this length.
    overshoot: float = 1.0
    #: A step that gains no more than this is not tried.
    least_gain: float = 0.0
    #: An undamped step is taken only if its η is at most this.
    largest_eta: float = 1.0
    #: If not 0, the step is one of pseudo-transient continuation along x' = -shift_sign·f.
    shift_sign: int = 0
    #: The same along x' = -f/diag(J): the matrix is J + diagonal_shift·diag(J).
    diagonal_shift: float = 0.0


@dataclass(frozen=True)
class Pair:
    """A direction p̂ and its image v̂ = Jp̂."""

    direction: Vec
    image: Vec
    inner_steps: int
    #: A whole step is taken as it is, and stays out of the window: its image is only hoped for.
    is_whole: bool = False
    #: Whether it comes from a short recurrence, which a smaller window serves as well.
    is_short: bool = False


@dataclass(frozen=True)
class Step:
    """A step, and what the linear model expects of it."""

    vector: Vec
    #: g - Vy, the residual that the model expects after the whole step.
    model: Vec
    inner_steps: int
    #: ‖g - Vy‖/‖g‖, the paper's η.
    eta: float
    #: ‖y‖ over the norm of the residual it was fitted to; unlike 1 - η it does not cancel.
    gain: float
    #: In units of the scale, if there is one.
    norm: float
    x_norm: float
    #: Whether it rests on nothing but the Jacobian at x.
    fresh: bool
    factors: Factors = Factors()
    #: After a single inner step: the multiple of g that the step is.
    inverse: complex = 0.0

    @property
    def usable(self) -> bool:
        return self.gain > USELESS_GAIN and 0 < self.norm < math.inf


class Verdict(Enum):
    ACCEPTED = auto()
    REJECTED = auto()
    #: Taken on the linear model's word, with no residual.
    DEFERRED = auto()
    #: The step failed because an update hook had changed the equations.
    NEW_PROBLEM = auto()


@dataclass(frozen=True)
class Trial:
    """The outcome of a search."""

    verdict: Verdict
    point: Point | None = None
    length: float = 0.0
    #: ‖g₊‖/‖g‖.
    ratio: float = 1.0
    #: ‖g₊ - (g - αVy)‖/‖g‖, which comes free.
    model_error: float = 0.0
    x_norm: float = 0.0
    backtracked: bool = False
    #: Why the last residual was not finite, if a fresh step failed of that.
    fault: Ending | None = None
    changes_active_set: bool = False
    #: Where a bound adds to the model error: the part that is the Jacobian's.
    nonlinearity: float | None = None

    @property
    def jacobian_error(self) -> float:
        return self.model_error if self.nonlinearity is None else self.nonlinearity

    @property
    def accepted(self) -> bool:
        return self.verdict is Verdict.ACCEPTED


class Ending(Enum):
    """The ends that the solver itself decides on."""

    ROUNDING_FLOOR = auto()
    NOTHING_TO_SMOOTH = auto()
    EXACT_ROOT = auto()
    BELOW_ROUNDING = auto()
    OUTSIDE_DOMAIN = auto()
    NOT_FINITE = auto()
    JACOBIAN_DOMAIN = auto()
    PRECONDITIONER_FAILED = auto()
    PRODUCT_NOT_FINITE = auto()
    INNER_STAGNATION = auto()
    NO_DESCENT = auto()
    STAGNATION = auto()
    CREEPING = auto()
    OUT_OF_EVALUATIONS = auto()
    OUT_OF_ITERATIONS = auto()
    BLEW_UP = auto()
    NPC_FAILED = auto()
    KSP_FAILED = auto()
    #: No end: the Jacobian callback has changed the linear solver, and the plan must change too.
    NEW_LINEAR_SOLVER = auto()


class Stop(Exception):
    """Ends the iteration. Raised on all ranks or on none, and never through PETSc's C code."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending
