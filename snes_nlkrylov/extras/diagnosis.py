"""Why a solve has stopped gaining: it is at the root or at the rounding errors in f, an entry is
not finite, the Jacobian is wrong, or the differences are noise.
"""

import math
from collections import deque
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from .._petsc.matrices import can_multiply
from ..constants import CONTRACTS
from ..endings import Stop
from ..matrix_free.problem import Problem, Trial
from ..matrix_free.residual import Point
from ..records import Step
from ..snes.level import Facts
from .scale import field_numbers

#: Steps measure the error in x once they have together reduced the residual by this factor.
MEASURING_REDUCTION = 1e-3
#: The linear model is probed at this multiple of a failed step. It holds there if its error is at
#: most this part of the change that it expects.
PROBE_LENGTH, PROBE_ERROR = 100.0, 0.1
#: A step whose inner solve left more than this says too little about the distance to a root.
LARGEST_ETA = 0.5
#: A residual that has fallen by this factor may have stalled at a part that no x can change.
FALLEN = 1e-2
#: The noise in a row is its largest change under so many random changes of x. So many times that
#: noise is taken off the row.
NOISE_SAMPLES, NOISE_MARGIN = 2, 2
#: The residual is noise if that leaves at most this part of its norm.
UNEXPLAINED = 0.5
#: Products are compared along so many random directions, within this part of each unknown.
DIRECTIONS, REACH = 3, EPSILON**0.25
#: A row is wrong if it misses the central difference by this part of that, plus so many times the
#: gap between the forward and the backward difference. Kinks, curvature and noise widen that gap.
ROW_TOLERANCE, GAP_MARGIN = 0.1, 5
#: Differenced products are useless if their error is this part of the true products.
NOISY = 0.5
#: A row has the wrong sign if negating it leaves under this part of its error.
MIRRORED = 0.2


class StepNormEstimator:
    """Gives the convergence test a step norm that reflects the error in x.

    An inner solve of limited length gives short steps far from any root. So the latest steps that
    have together lowered ‖g‖ by `MEASURING_REDUCTION` count as one, with the sum of their norms.
    """

    def __init__(self, start: Point) -> None:
        #: For recent iterates, ‖g‖ and the length of the path up to them.
        self._marks = deque([(start.norm, 0.0)])

    def tested_norm(self, problem: Problem, step: Step, trial: Trial) -> float:
        """Add a step that has been accepted. The norm is infinite until ‖g‖ has fallen."""
        marks, merit = self._marks, trial.point.merit
        marks.append((merit, marks[-1][1] + trial.length * step.norm))
        while len(marks) > 2 and merit <= MEASURING_REDUCTION * marks[1][0]:
            marks.popleft()
        if not (problem.stopping.trusts_small_steps and merit <= MEASURING_REDUCTION * marks[0][0]):
            return math.inf
        norm = marks[-1][1] - marks[0][1]
        if problem.work.scale:
            # The test compares with ‖x‖ in the user's units, and the step is in those of the scale.
            norm *= problem.space.norms(trial.point.x)[0] / (trial.x_norm or 1)
        return norm


def small_step_is_real(
    problem: Problem, here: Point, before: float, step: PETSc.Vec, stol: float
) -> bool:
    """Whether a Newton step below stol·‖x‖, from where ‖f‖ was `before`, has reached a root.

    A large unknown may hide a small one, and a singular PC gives small steps anywhere. So the step
    must be small for each unknown and f must have fallen, or f has stalled at what stol allows.
    """
    start = problem.residual.start or here
    is_large = np.abs(step.array_r) > math.sqrt(stol) * np.abs(here.x.array_r)
    contracts = here.norm <= CONTRACTS * before
    is_small = not problem.space.anywhere(bool(is_large.any()))
    if is_small and (contracts or here.norm < FALLEN * start.norm):
        return True
    return not contracts and residual_is_noise(problem, here, stol)


def step_is_noise(problem: Problem, here: Point, step: Step, stol: float) -> bool:
    """Whether a small step that failed did so through noise in f.

    Curvature spoils a longer step more, noise spoils it less. If the linear model holds on a much
    longer step, a root lies about one step away. That step must be small for each unknown that
    matters, and not only beside the largest.
    """
    if step.eta > LARGEST_ETA:
        return False
    error = problem.try_length(here, step, PROBE_LENGTH).model_error
    expected = PROBE_LENGTH * math.sqrt(1 - step.eta**2)
    return error <= PROBE_ERROR * expected and residual_is_noise(problem, here, stol)


def residual_is_noise(problem: Problem, here: Point, precision: float = EPSILON) -> bool:
    """Whether changes of that relative size in x account for most of f, component by component."""
    residual, scale, spare = problem.residual, problem.work.scale, problem.space.scratch
    generator = np.random.default_rng(here.x.getOwnershipRange()[0])
    # Call f again first, or a callback's change to the equations would be taken for noise.
    residual.refresh(here)
    x, f = here.x.array_r.copy(), residual.reduced(here.x, here.f).array_r.copy()
    # An unknown near zero is known only to the last bits of its typical size.
    reach = precision * np.abs(x) + (EPSILON * scale.sizes.array_r.real if scale else 0)
    noise = np.zeros(len(f))
    for _ in range(NOISE_SAMPLES):
        bits = generator.choice([-2.0, -1.0, 1.0, 2.0], len(x))
        residual.x.setArray(x + (reach * bits).astype(x.dtype))
        residual.evaluate()
        change = np.abs(residual.f.array_r - here.f.array_r)
        noise = np.maximum(noise, np.where(np.isfinite(change), change, 0))
    size, explained = np.abs(f), NOISE_MARGIN * noise
    excess = np.divide(size - explained, size, out=np.zeros(len(f)), where=size > explained)
    spare.setArray((f * excess).astype(f.dtype))
    if outside_range := problem.jacobian.operator.getTransposeNullSpace():
        outside_range.remove(spare)
    if not problem.space.norms(spare)[0] <= UNEXPLAINED * here.norm:
        return False
    # Rows in small units do not show in ‖f‖, so the weighted norm must pass too.
    problem.express(here)
    problem.weigh(spare)
    return problem.space.norms(spare)[0] <= UNEXPLAINED * here.merit


def first_not_finite(snes: PETSc.SNES, facts: Facts, has_jacobian: bool) -> str:
    """Names the first NaN or Inf in x, f or a Jacobian just assembled. It calls no callback."""
    x, matrix = snes.getSolution(), snes.getJacobian()[1]
    suspects = {
        "the solution vector": x.array_r.copy(),
        "the residual": snes.getFunction()[0].array_r.copy(),
    }
    if has_jacobian and facts.assembles and not facts.factors_in_place and can_multiply(matrix):
        sums = matrix.getRowSum()
        suspects["the Jacobian"] = sums.array_r.copy()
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
    # Only pseudo-time steps with no PC could leave a plateau, as they need no slope.
    if problem.has_pc and not (sizes or problem.space.anywhere(products.any())):
        problem.counts.diagnosis = "the residual does not change with x here; try another start"
        return True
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
    problem.jacobian.move(residual.take())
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
