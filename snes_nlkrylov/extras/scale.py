"""The typical size of each unknown, and of each row's response to a change of that size."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from .._petsc.vectors import fields_of_dm
from ..krylov.space import Space

#: Maps a change of x to the magnitudes of the change of f. Both are this rank's arrays.
Response = Callable[[Array], Array]

OPTION = "-snes_nlkrylov_scale"
#: Probes move x by this part of its size.
PROBE_SHARE = EPSILON**0.4
#: A size is guessed anew if a change of that size moves f by less than this part of itself.
NO_EFFECT = 1e-3
#: A guess is good once it moves f by between these multiples of itself. It is corrected at most
#: so often.
LEAST_EFFECT, MOST_EFFECT, MOST_GUESSES = 0.1, 10, 12
#: Under `auto`, sizes are taken again when a field has moved by this factor, at most so often.
MOVED, MOST_UPDATES = 100.0, 6
#: The rows of a group share one weight, unless over this share of them respond so many times less
#: than the largest. Then each gets its own, from the largest response to so many more probes.
SPREAD_SHARE, SPREAD, EXTRA_PROBES = 0.25, 1e3, 3
#: `explain` names the option when sizes are so far apart.
FAR_APART = 1e5
#: Two values are in different groups if at least so many empty decades lie between them.
GAP = 3
#: The decades on either side of 1 that hold no subnormal number, which a process may flush to zero.
_DECADES = 305


class Groups:
    """A group number for each local unknown, with reductions over each group on all ranks."""

    def __init__(self, numbers: Array, count: int, space: Space) -> None:
        self.numbers, self.count, self._space = numbers, count, space

    def largest(self, values: Array) -> Array:
        local = np.zeros(self.count)
        np.maximum.at(local, self.numbers, np.nan_to_num(np.abs(values), nan=np.inf))
        return np.array(self._space.maxima(*local))

    def mean(self, values: Array) -> Array:
        totals = [np.bincount(self.numbers, weights, self.count) for weights in (values, None)]
        sums, members = self._space.sums(np.array(totals))
        return sums / np.maximum(members, 1)


class Scale:
    """Holds those sizes for one solve, and takes them again as the fields move."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: The sizes of the unknowns, and those that the rows are divided by.
        self.sizes, self.rows = space.vector(), space.vector()
        #: Rises whenever they change.
        self.version = 0

    def read(self, snes: PETSc.SNES, choice: Any) -> None:
        """Take the setting at the start of a solve."""
        space, self._updates = self._space, 0
        self._fields = self._groups = Groups(*field_numbers(snes), space)
        self._is_automatic = isinstance(choice, str)
        if isinstance(choice, PETSc.Vec):
            self._read_vector(choice)
        elif not self._is_automatic:
            if len(choice) not in (1, self._fields.count):
                raise ValueError(
                    f"{OPTION} has {len(choice)} sizes, but the block size or the DM gives "
                    f"{self._fields.count} field(s)"
                )
            self.sizes.array[:] = np.broadcast_to(choice, self._fields.count)[self._fields.numbers]

    def _read_vector(self, given: PETSc.Vec) -> None:
        space = self._space
        if space.anywhere(given.getSizes() != self.sizes.getSizes()):
            raise ValueError(f"the Vec of {OPTION} must have the layout of the solution vector")
        values = given.array_r.real
        if space.anywhere(not np.all((values > 0) & np.isfinite(values))):
            raise ValueError(f"the Vec of {OPTION} must hold finite sizes above 0")
        self.sizes.setArray(given.array_r)
        if self._fields.count == 1:
            self._groups = magnitude_groups(values, space)

    def is_due(self, x: PETSc.Vec) -> bool:
        """Whether to measure: at first, and under `auto` once a field has grown or shrunk far."""
        if not (self._is_automatic and 0 < self._updates <= MOST_UPDATES):
            return not self._updates
        now = self._groups.largest(x.array_r)
        has_shrunk = (now > 0) & (MOVED * now < self._largest)
        return bool(np.any(has_shrunk | (now > MOVED * self._typical)))

    def measure(self, x: PETSc.Vec, f: PETSc.Vec, respond: Response) -> None:
        """Find the sizes if they were not given, and the rows' weights. Costs a few residuals."""
        generator = np.random.default_rng(x.getOwnershipRange()[0])

        def probe(sizes: Array) -> Array:
            noise = generator.uniform(0.5, 1, len(sizes)) * generator.choice([-1, 1], len(sizes))
            return respond(PROBE_SHARE * sizes * noise) / PROBE_SHARE

        if self._is_automatic:
            self._estimate_sizes(x, f, probe)
        sizes, groups = self.sizes.array_r.real.copy(), self._groups
        responses = probe(sizes)
        typical, largest = groups.mean(responses), groups.largest(responses)
        usable = (typical > 0) & np.isfinite(typical)
        fallback = groups.largest(f.array_r)
        rows = np.where(usable, typical, np.where(fallback > 0, fallback, 1.0))[groups.numbers]
        is_small = SPREAD * responses < largest[groups.numbers]
        is_spread = usable & (groups.mean(is_small & (responses > 0)) > SPREAD_SHARE)
        if is_spread.any():
            responses = np.max([responses, *(probe(sizes) for _ in range(EXTRA_PROBES))], axis=0)
            own = is_spread[groups.numbers] & (responses > 0) & np.isfinite(responses)
            rows = np.where(own, responses, rows)
        self.rows.array[:] = rows
        self.version, self._updates = self.version + 1, self._updates + 1

    def _estimate_sizes(self, x: PETSc.Vec, f: PETSc.Vec, probe: Response) -> None:
        """Give each field the size of its largest entry, unless that has no effect on f."""
        if self._fields.count == 1:
            self._groups = magnitude_groups(x.array_r, self._space)
        groups = self._groups
        self._largest = groups.largest(x.array_r)
        sizes = self._largest.copy()
        # A field's effect on a group of rows is measured against their residual, or against their
        # response to all fields if that is larger.
        rows = np.maximum(groups.largest(f.array_r), groups.largest(probe(sizes[groups.numbers])))
        for group in range(groups.count):
            sizes[group] = self._effective_size(group, sizes[group], rows, probe)
        self._typical = sizes
        self.sizes.array[:] = sizes[groups.numbers]

    def _effective_size(self, group: int, size: float, rows: Array, probe: Response) -> float:
        """`size`, unless that is zero or negligible. Then a size whose effect would cancel f."""
        groups, is_guess = self._groups, size == 0
        trial, known = size or EPSILON**2, rows > 0
        if not known.any():
            return size or 1.0
        for _ in range(MOST_GUESSES):
            responses = groups.largest(probe(trial * (groups.numbers == group)))
            # A field is judged by its own rows, unless they do not depend on it.
            if known[group] and responses[group] > 0:
                effect = responses[group] / rows[group]
            else:
                effect = np.max(responses[known] / rows[known])
            if not np.isfinite(effect):
                break
            if (LEAST_EFFECT < effect < MOST_EFFECT) if is_guess else effect > NO_EFFECT:
                return trial
            is_guess, trial = True, trial * min(1 / effect if effect else np.inf, EPSILON**-0.5)
        return size or 1.0


def sizes_are_far_apart(x: PETSc.Vec) -> bool:
    """Whether to advise a scale after a failure. It asks nothing of the DM, and allows NaN."""
    space, values = Space(x), np.nan_to_num(x.array_r)
    sizes = magnitude_groups(values, space).largest(values)
    space.destroy()
    return bool(sizes.any() and sizes.max() / FAR_APART > sizes[sizes > 0].min())


def field_numbers(snes: PETSc.SNES) -> tuple[Array, int]:
    """Each local unknown's field, and their number: by the nest, the DM or the block size."""
    x = snes.getSolution()
    first, last = x.getOwnershipRange()
    if x.getType() == PETSc.Vec.Type.NEST:
        lengths = [part.getLocalSize() for part in x.getNestSubVecs()]
        return np.repeat(np.arange(len(lengths)), lengths), len(lengths)
    members = fields_of_dm(snes.getDM())
    if len(members) > 1:
        numbers = np.zeros(last - first, int)
        for number, indices in enumerate(members):
            numbers[indices - first] = number
        return numbers, len(members)
    return np.arange(first, last) % x.getBlockSize(), x.getBlockSize()


def magnitude_groups(values: Array, space: Space) -> Groups:
    """Group the values by the gaps between their magnitudes. Zeros form a group of their own."""
    decades = np.floor(np.log10(np.abs(values).astype(float).clip(10.0**-_DECADES, 1e300)))
    decades = decades.astype(int) + _DECADES + 1
    taken = np.flatnonzero(space.sums(np.bincount(decades, minlength=2 * _DECADES + 1)))
    starts = taken[np.diff(taken, prepend=-_DECADES) > GAP]
    return Groups(np.searchsorted(starts, decades, side="right") - 1, len(starts), space)
