"""What the policy is told of one solve: the preset, the method, and the application's set-up."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..records import Method, PcKind, WindowUse

#: A solve goes on from the last if its start is this near to that root, beside the root's norm;
NEAR_ROOT = 0.25
#: and it follows a path if the start is this near, beside the step that led there.
ON_PATH = 0.5


@dataclass(frozen=True)
class Rules:
    method: Method
    m: int = 20
    k: int = 15
    #: Whether effort and trust follow the model error. If not, they are the paper's.
    adapts: bool = True
    update: str = "nonlinear"
    theta: float = 1e-3
    #: Whether a solve starts with a recycled step; whether it does from any start, and not only
    #: from the last root; and whether that step needs a Jacobian.
    predicts: bool = False
    recycles: bool = False
    every_step_needs_jacobian: bool = False

    #: How far the start is from the last root, over the norm of that and over that of its step.
    jump_over_root: float = math.inf
    jump_over_step: float = math.inf

    #: Whether a Jacobian costs an assembly, and whether the application sets its lag or the PC's.
    assembles: bool = False
    lags: bool = False
    #: Whether the solve ends with an assembly at the root.
    assembles_at_root: bool = False
    pc: PcKind = PcKind.NONE
    #: Whether steps may be judged by ‖M⁻¹f‖.
    weighs: bool = False
    is_scaled: bool = False
    #: Whether there are bounds, and whether the PC or the KSP must be set up for each active set.
    bounded: bool = False
    follows_active_set: bool = False
    #: Whether the application's KSP gives every step, and whether it could take over.
    ksp_is_subroutine: bool = False
    ksp_can_take_over: bool = False
    #: Whether that KSP was given a long restart, the accuracy it aims at, and its most steps.
    long_restart: bool = False
    linear_rtol: float = 1e-5
    linear_max_it: int = 10_000
    #: Whether an inner solve leaves a basis to bend a step in, and one in which J can be shifted.
    has_basis: bool = True
    can_shift: bool = True
    #: Whether the Jacobian is a matrix whose diagonal can be written to.
    can_shift_matrix: bool = False

    #: False for a smoother or a nonlinear preconditioner, which just takes its steps.
    tests: bool = True
    #: Whether the line search is the application's, and how often it may fail.
    application_searches: bool = False
    max_failures: float = 1
    #: The application's stol, if it chose one, and its divergence tolerance.
    stol: float = 0.0
    divtol: float = math.inf

    @property
    def goes_on(self) -> bool:
        return self.jump_over_root <= NEAR_ROOT

    @property
    def follows_path(self) -> bool:
        return self.jump_over_step <= ON_PATH

    @property
    def may_leave_line(self) -> bool:
        """Whether steps may go uphill in ‖f‖, or leave the line for a trust region."""
        return self.adapts and self.tests and not self.application_searches

    @property
    def may_overshoot(self) -> bool:
        """GMRESR keeps the halving at singular roots that the paper's theorem states."""
        return self.may_leave_line and self.method.use is not WindowUse.NONE

    @property
    def groups(self) -> bool:
        """Whether cheap steps are grouped into iterations like Newton's."""
        return self.adapts and self.tests and self.assembles

    @property
    def takes_secant_steps(self) -> bool:
        return self.weighs and self.pc is PcKind.DIRECT
