"""What is known about a step: before its line search, and after."""

from __future__ import annotations

import math
from dataclasses import dataclass

#: A smaller gain changes ‖f‖ by no more than rounding does.
USELESS_GAIN = 1e-7


@dataclass(frozen=True)
class Proposal:
    """A step -d from x, and what the linear model f - Vy expects of it."""

    inner_steps: int
    #: ‖f - Vy‖/‖f‖, the paper's η.
    eta: float
    #: ‖y‖ over the norm of the residual it was fitted to; unlike 1 - η it does not cancel.
    gain: float
    step_norm: float
    x_norm: float
    #: Whether it rests on nothing but the Jacobian at x.
    fresh: bool

    @property
    def usable(self) -> bool:
        return self.gain > USELESS_GAIN and math.isfinite(self.step_norm)


@dataclass(frozen=True)
class Accepted:
    """The outcome of a line search that succeeded."""

    length: float
    #: ‖f₊‖/‖f‖.
    ratio: float
    #: ‖f₊ - (f - Vy)‖/‖f‖. It comes free, and is of use after a full step only.
    model_error: float
    x_norm: float
    backtracked: bool = False
