"""Tests of whether a solve has stalled because of rounding errors in f, or for another cause."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from ..constants import CONTRACTS
from ..records import Step
from .line_search import try_length
from .problem import Problem
from .residual import Point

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


def small_step_is_real(problem: Problem, before: float, step: PETSc.Vec, stol: float) -> bool:
    """Whether a Newton step below stol·‖x‖, from where ‖f‖ was `before`, has reached a root.

    A large unknown may hide a small one, and a singular PC gives small steps anywhere. So the step
    must be small for each unknown and f must have fallen, or f has stalled at what stol allows.
    """
    here, start = problem.points.here, problem.points.start
    assert here and start
    is_large = np.abs(step.array_r) > math.sqrt(stol) * np.abs(here.x.array_r)
    contracts = here.norm <= CONTRACTS * before
    if not problem.space.anywhere(bool(is_large.any())) and (
        contracts or here.norm < FALLEN * start.norm
    ):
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
    error = try_length(problem, here, step, PROBE_LENGTH).model_error
    expected = PROBE_LENGTH * math.sqrt(1 - step.eta**2)
    return error <= PROBE_ERROR * expected and residual_is_noise(problem, here, stol)


def residual_is_noise(problem: Problem, here: Point, precision: float = EPSILON) -> bool:
    """Whether changes of that relative size in x account for most of f, component by component."""
    residual, scale, spare = problem.residual, problem.storage.scale, problem.space.scratch
    generator = np.random.default_rng(here.x.getOwnershipRange()[0])
    # Call f again first, or a callback's change to the equations would be taken for noise.
    problem.refresh(here)
    x, f = here.x.array_r.copy(), problem.reduced(here.x, here.f).array_r.copy()
    # An unknown near zero is known only to the last bits of its typical size.
    reach = precision * np.abs(x) + (EPSILON * scale.sizes.array_r.real if scale else 0)
    noise = np.zeros(len(f))
    for _ in range(NOISE_SAMPLES):
        bits = generator.choice([-2.0, -1.0, 1.0, 2.0], len(x))
        residual.x.setArray(x + (reach * bits).astype(x.dtype))
        problem.project(residual.x)
        residual.evaluate()
        change = np.abs(residual.f.array_r - here.f.array_r)
        noise = np.maximum(noise, np.where(np.isfinite(change), change, 0))
    size, explained = np.abs(f), NOISE_MARGIN * noise
    excess = np.divide(size - explained, size, out=np.zeros(len(f)), where=size > explained)
    spare.setArray((f * excess).astype(f.dtype))
    if outside_range := problem.jacobian.operator.getTransposeNullSpace():
        outside_range.remove(spare)
    (plain,) = problem.space.norms(spare)
    # Rows in small units do not show in ‖f‖, so the weighted norm must pass too.
    problem.model.express(here)
    problem.model.weigh(spare)
    return (
        plain <= UNEXPLAINED * here.norm
        and problem.space.norms(spare)[0] <= UNEXPLAINED * here.merit
    )
