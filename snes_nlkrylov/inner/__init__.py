"""The paper's subroutine SR: from a residual to a direction p̂ and its image v̂ = Jp̂."""

from .arnoldi import Arnoldi, Task, WindowUse
from .solver import InnerSolver, Subroutine

__all__ = ["Arnoldi", "InnerSolver", "Subroutine", "Task", "WindowUse"]
