"""Why Newton has failed: an entry that is not finite, a wrong Jacobian, or noisy differences."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from .._petsc.matrices import can_multiply
from ..matrix_free.problem import Problem
from ..matrix_free.residual import Point
from ..records import Stop
from ..snes.level import Facts
from .scale import field_numbers

#: Products are compared along so many random directions, within this part of each unknown.
DIRECTIONS, REACH = 3, EPSILON**0.25
#: A row is wrong if it misses the central difference by this part of that, plus so many times the
#: gap between the forward and the backward difference. Kinks, curvature and noise widen that gap.
ROW_TOLERANCE, GAP_MARGIN = 0.1, 5
#: Differenced products are useless if their error is this part of the true products.
NOISY = 0.5
#: A row has the wrong sign if negating it leaves under this part of its error.
MIRRORED = 0.2


def first_not_finite(snes: PETSc.SNES, facts: Facts, has_jacobian: bool) -> str:
    """Names the first NaN or Inf in x, f or a Jacobian just assembled. It calls no callback."""
    x, matrix = snes.getSolution(), snes.getJacobian()[1]
    suspects = {
        "the solution vector": x.array_r.copy(),
        "the residual": snes.getFunction()[0].array_r.copy(),
    }
    if has_jacobian and facts.assembles and not facts.factors_in_place and can_multiply(matrix):
        ones, sums = x.duplicate(), x.duplicate()
        ones.set(1.0)
        matrix.mult(ones, sums)
        suspects["the Jacobian"] = sums.array_r.copy()
        ones.destroy()
        sums.destroy()
    for name, values in suspects.items():
        if row := _largest(snes, ~np.isfinite(values))[0]:
            return f"{name} holds NaN or Inf, first in {row}; check what is computed there"
    return ""


def is_hopeless(problem: Problem, start: Point, failed: Point) -> bool:
    """Whether the products are useless, both where Newton `failed` and at its start.

    It notes what it finds in `problem.counts`, and leaves `failed` in the SNES's vectors.
    """
    snes, jacobian, verdict = problem.snes, problem.jacobian, False
    not_finite = problem.counts.diagnosis = first_not_finite(snes, problem.facts, has_jacobian=True)
    # Many codes leave the columns of fixed unknowns out of the matrix. No step moves those.
    is_free = (snes.getSolutionUpdate().array_r != 0) | jacobian.differenced
    if not_finite or problem.facts.factors_in_place or not can_multiply(jacobian.operator):
        return False
    with suppress(Stop):
        points = [failed] if failed.x.equal(start.x) else [failed, start]
        verdict = all(_products_are_useless(problem, point, is_free) for point in points)
    problem.residual.show(failed)
    return verdict


def _products_are_useless(problem: Problem, point: Point, is_free: Array) -> bool:
    """A matrix that is only inexact is named but not useless, as Picard's may still converge."""
    products, forward, backward = _sample(problem, point, is_free)
    with np.errstate(all="ignore"):
        central = (forward + backward) / 2
        rows = central, forward - backward, products - central, products + central
        size, gap, error, negated_error = np.linalg.norm(rows, axis=1)
        is_wrong = (error > ROW_TOLERANCE * size + GAP_MARGIN * gap) & (size > 0)
        error = np.where(is_wrong, error, 0)
        errors, sizes = problem.space.sums(np.array([error @ error, size @ size]))
    row, is_mirrored = _largest(problem.snes, error, negated_error < MIRRORED * error)
    dash = f"-{problem.snes.getOptionsPrefix() or ''}"
    if problem.jacobian.differenced and errors > ROW_TOLERANCE**2 * sizes:
        problem.counts.diagnosis = (
            f"the differenced products are noise, worst in {row}; try {dash}mat_mffd_err 1e-4, or "
            "a far smaller value if the unknowns are tiny"
        )
    elif row and not problem.jacobian.differenced:
        problem.counts.diagnosis = (
            f"the Jacobian {'has the wrong sign' if is_mirrored else 'is wrong or inexact'}, worst "
            f"in {row}; check it with {dash}snes_test_jacobian, or try {dash}snes_mf_operator"
        )
    return errors > NOISY**2 * sizes if problem.jacobian.differenced else is_mirrored


def _sample(problem: Problem, point: Point, is_free: Array) -> Array:
    """Products, forward differences and backward differences, each by direction and row.

    All are taken in a small box with a corner at the point. It lies within the bounds, and towards
    zero from each unknown, or above one that is zero.
    """
    residual, x = problem.residual, point.x.array_r.copy()
    direction, image = problem.snes.getSolutionUpdate(), problem.space.scratch
    generator = np.random.default_rng(point.x.getOwnershipRange()[0])

    def f(values: Array) -> Array:
        residual.check_budget()
        residual.x.setArray(values)
        residual.evaluate()
        return residual.f.array_r.copy()

    problem.rescale(point)
    corner = x - REACH * np.where(x == 0, -1, x) * is_free
    half = ((np.clip(corner, *problem.bounds.limits) if problem.bounds else corner) - x) / 2
    middle, products = f(x + half), []
    problem.jacobian.move(problem.take())
    steps = (half * generator.uniform(-0.5, 0.5, (DIRECTIONS, len(x)))).astype(x.dtype)
    # The products come first, as the application's operator may read the SNES's vectors.
    for step in steps:
        problem.jacobian.affordable_products(1)
        direction.setArray(step)
        problem.jacobian.multiply(direction, image)
        products.append(image.array_r.copy())
    ahead, behind = (np.array([f(x + half + side * step) for step in steps]) for side in (1, -1))
    with np.errstate(invalid="ignore"):
        return np.array([products, ahead - middle, middle - behind])


def _largest(snes: PETSc.SNES, values: Array, flags: Array | None = None) -> tuple[str, bool]:
    """The first row with the largest value on any rank, and its flag. No row if all are zero."""
    (fields, count), first = field_numbers(snes), snes.getSolution().getOwnershipRange()[0]
    local = 0.0, "", False
    if values.any():
        at = int(values.argmax())
        name = f"row {first + at}" + f" (field {fields[at]})" * (count > 1)
        local = values[at], name, flags is not None and bool(flags[at])
    return max(snes.comm.tompi4py().allgather(local), key=lambda entry: entry[0])[1:]
