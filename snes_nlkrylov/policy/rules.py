"""What the policy is told of one solve: the preset, the method, and the application's set-up."""

from __future__ import annotations

from dataclasses import dataclass

from ..records import Method


@dataclass(frozen=True)
class Rules:
    method: Method
    m: int = 20
    k: int = 15
    #: Whether effort and trust follow the model error. If not, they are the paper's.
    adapts: bool = True
    update: str = "nonlinear"
    theta: float = 1e-3
    #: Whether a Jacobian costs an assembly, and whether the application leaves its lag to us.
    assembles: bool = False
    may_lag: bool = True
    #: False for a smoother or a nonlinear preconditioner, which just takes its steps.
    tests: bool = True
    #: Whether the line search may be set aside for trust regions and detours.
    may_leave_line: bool = True
    #: Whether an inner solve leaves a basis to bend a step in, and one in which J can be shifted.
    has_basis: bool = True
    can_shift: bool = True
    #: Whether a solve starts with a recycled step, and whether that step needs a Jacobian.
    recycles: bool = False
    every_step_needs_jacobian: bool = False
