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
    """The vectors and matrices behind a `Problem`, which lasts for one solve only."""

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
        #: Another's inner solve works in the user's units, so there a scale only sizes differences.
        self.scales_model = scaled and own_krylov
        self.differences = Differences(space, self.bounds) if bounded or scaled else None
        self.spare = space.vector() if weighs else None
        #: False if the application has its own idea of the differencing step.
        self.may_stretch = True
