"""What a problem keeps from one solve to the next."""

from __future__ import annotations

from ...linear.vectors.space import Space
from .bounds import Bounds
from .differences import Differences
from .points import Points
from .preconditioner import Preconditioner
from .reduced import ReducedMatrices
from .scale import Scale


class ProblemStorage:
    """The vectors and matrices that each solve's `Problem` works with, made only once."""

    def __init__(
        self, space: Space, is_singular: bool, bounded: bool, scaled: bool, own_krylov: bool
    ) -> None:
        """A matrix-free solve with neither bounds nor a scale gets nothing for them."""
        weighs = is_singular or bounded or scaled
        self.space, self.points = space, Points(space, weighs)
        self.bounds = Bounds(space) if bounded else None
        self.reduced = ReducedMatrices(space, self.bounds) if self.bounds else None
        self.preconditioner = Preconditioner(space)
        self.scale = Scale(space) if scaled else None
        #: Whether the model is in units of the scale. A stock KSP or a user's subroutine works in
        #: the user's units, and the scale then only sets the differencing step.
        self.scales_model = scaled and own_krylov
        self.differences = Differences(space, self.bounds) if bounded or scaled else None
        #: A work vector for changes of units.
        self.spare = space.vector() if weighs else None
        #: Whether we may lengthen the differencing step.
        self.may_stretch = True
