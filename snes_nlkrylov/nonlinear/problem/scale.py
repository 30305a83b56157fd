"""The typical size of each unknown, and of each row's answer to a change of that size."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import EPSILON, Array
from ...linear.vectors.space import Space
from .fields import Groups, field_numbers, magnitude_groups
from .points import Point

#: The sizes of f's change for a change of x, given as a local array.
Response = Callable[[Array], Array]

OPTION = "-snes_nlkrylov_scale"
#: Probes move x by this part of its size.
PROBE = EPSILON**0.4
#: A size is guessed anew if a change of that size moves f by less than this part of itself.
UNFELT = 1e-3
#: Under `auto`, sizes are taken again when a field has moved by this factor, at most so often.
MOVED, MOST_UPDATES = 100.0, 6
#: Rows of a group whose answers spread further than this get a weight each.
SPREAD = 1e3
#: `explain` names the option when sizes are so far apart.
FAR_APART = 1e5


class Scale:
    """Holds those sizes for one solve, and takes them again as the fields move."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.sizes, self.rows = space.vector(), space.vector()
        #: Rises whenever they change.
        self.version = 0

    def read(self, snes: PETSc.SNES, choice: Any) -> None:
        """Take the setting at the start of a solve."""
        space, self._updates = self._space, 0
        self._fields = self._groups = Groups(*field_numbers(snes, space), space)
        self._is_automatic = isinstance(choice, str)
        if isinstance(choice, PETSc.Vec):
            self._read_vector(choice)
        elif not self._is_automatic:
            if len(choice) not in (1, self._fields.count):
                raise ValueError(
                    f"{OPTION} has {len(choice)} sizes, but the block size or the DM gives "
                    f"{self._fields.count} field(s)"
                )
            self._fill(self.sizes, np.broadcast_to(choice, self._fields.count))

    def _read_vector(self, given: PETSc.Vec) -> None:
        space = self._space
        if space.anywhere(given.getSizes() != self.sizes.getSizes()):
            raise ValueError(f"the Vec of {OPTION} must have the layout of the solution vector")
        values = given.array_r.real
        if space.anywhere(not np.all((values > 0) & np.isfinite(values))):
            raise ValueError(f"the Vec of {OPTION} must hold finite sizes above 0")
        self.sizes.setArray(given.array_r)
        if self._fields.count == 1:
            self._groups = Groups(*magnitude_groups(values, space), space)

    def _fill(self, vec: PETSc.Vec, by_group: Array) -> None:
        vec.setArray(by_group[self._groups.numbers].astype(PETSc.ScalarType))

    def is_outdated(self, here: Point) -> bool:
        if not self._is_automatic or self._updates > MOST_UPDATES:
            return False
        now = self._groups.largest(here.x.array_r)
        has_shrunk = (now > 0) & (MOVED * now < self._seen)
        return bool(np.any(has_shrunk | (now > MOVED * self._typical)))

    def measure(self, here: Point, respond: Response) -> None:
        """Find the sizes if they were not given, and the rows' weights. Costs a few residuals."""
        generator = np.random.default_rng(here.x.getOwnershipRange()[0])

        def answer(sizes: Array) -> Array:
            noise = generator.uniform(0.5, 1, len(sizes)) * generator.choice([-1, 1], len(sizes))
            return respond(PROBE * sizes * noise) / PROBE

        if self._is_automatic:
            self._estimate_sizes(here, answer)
        sizes, groups = self.sizes.array_r.real.copy(), self._groups
        answers = answer(sizes)
        typical, largest = groups.mean(answers), groups.largest(answers)
        usable = (typical > 0) & np.isfinite(typical)
        fallback = groups.largest(here.f.array_r)
        rows = np.where(usable, typical, np.where(fallback > 0, fallback, 1.0))[groups.numbers]
        is_small = SPREAD * answers < largest[groups.numbers]
        is_spread = usable & (groups.mean(is_small & (answers > 0)) > 0.25)
        if is_spread.any():
            answers = np.max([answers, *(answer(sizes) for _ in range(3))], axis=0)
            own = is_spread[groups.numbers] & (answers > 0) & np.isfinite(answers)
            rows = np.where(own, answers, rows)
        self.rows.setArray(rows.astype(PETSc.ScalarType))
        self.version, self._updates = self.version + 1, self._updates + 1

    def _estimate_sizes(self, here: Point, answer: Response) -> None:
        if self._fields.count == 1:
            self._groups = Groups(*magnitude_groups(here.x.array_r, self._space), self._space)
        groups = self._groups
        self._seen = groups.largest(here.x.array_r)
        sizes = self._seen.copy()
        # What a field's change must match: each row's residual, or its answer to the other fields.
        rows = np.maximum(
            groups.largest(here.f.array_r), groups.largest(answer(sizes[groups.numbers]))
        )
        for group in range(groups.count):
            sizes[group] = self._felt_size(group, sizes[group], rows, answer)
        self._typical = sizes
        self._fill(self.sizes, sizes)

    def _felt_size(self, group: int, size: float, rows: Array, answer: Response) -> float:
        """`size`, unless that is zero or too small to matter: then one that would undo f."""
        groups, is_guess = self._groups, size == 0
        trial, known = size or EPSILON**2, rows > 0
        for _ in range(12 * known.any()):
            answers = groups.largest(answer(trial * (groups.numbers == group)))
            # A field answers for its own rows, unless they do not depend on it.
            own = known[group] and answers[group] > 0
            felt = answers[group] / rows[group] if own else np.max(answers[known] / rows[known])
            if not np.isfinite(felt):
                break
            if (0.1 < felt < 10) if is_guess else felt > UNFELT:
                return trial
            is_guess, trial = True, trial * min(1 / felt if felt else np.inf, EPSILON**-0.5)
        return size or 1.0


def sizes_are_far_apart(snes: PETSc.SNES, space: Space) -> bool:
    """Only for advice, so it asks nothing of the DM, and bears with NaN."""
    values = np.nan_to_num(snes.getSolution().array_r)
    sizes = Groups(*magnitude_groups(values, space), space).largest(values)
    return bool(sizes.any() and sizes.max() > FAR_APART * sizes[sizes > 0].min())
