"""Telling a residual that rounding holds up from one that the problem holds up."""

from __future__ import annotations

import numpy as np

from .._petsc.calls import EPSILON
from ..problem.problem import Problem
from ..records import Point, Step

#: How much longer than a failed step the probe of the linear model is.
STRETCH = 100.0


def step_is_noise(problem: Problem, here: Point, step: Step) -> bool:
    """Whether a step that failed did so through noise in f.

    Curvature spoils a longer step more, noise spoils it less. If the linear model holds on a much
    longer step, a root lies about one step away.
    """
    probe, change = problem.evaluate_along(here, step.vector, STRETCH), problem.space.scratch
    change.waxpy(-1.0, here.f, step.model)
    probe.f.axpy(-1.0, here.f)
    probe.f.axpy(-STRETCH, change)
    error, expected = problem.space.norms(probe.f, change)
    return error <= 0.1 * STRETCH * expected


def residual_is_rounding(problem: Problem, here: Point) -> bool:
    """Whether changes in the last bits of x account for most of f, component by component."""
    probe = problem.points.blank()
    generator = np.random.default_rng(here.x.getOwnershipRange()[0])
    x, f = here.x.array_r.copy(), here.f.array_r.copy()
    noise = np.zeros(len(f))
    for _ in range(2):
        bits = generator.choice([-2.0, -1.0, 1.0, 2.0], len(x))
        probe.x.setArray(x + x * (EPSILON * bits).astype(x.dtype))
        problem.residual.evaluate(probe.x, probe.f)
        change = np.abs(probe.f.array_r - f)
        noise = np.maximum(noise, np.where(np.isfinite(change), change, 0))
    probe.f.setArray(np.maximum(np.abs(f) - 2 * noise, 0).astype(f.dtype))
    return problem.space.norms(probe.f)[0] <= 0.5 * here.norm
