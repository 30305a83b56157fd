"""Telling a residual that rounding holds up from one that the problem holds up."""

from __future__ import annotations

import numpy as np

from .._petsc.calls import EPSILON
from ..problem.problem import Problem
from ..records import Point, Step

#: How much longer than a failed step the probe of the linear model is.
STRETCH = 100.0


def step_is_noise(problem: Problem, here: Point, step: Step, stol: float) -> bool:
    """Whether a small step that failed did so through noise in f.

    Curvature spoils a longer step more, noise spoils it less. If the linear model holds on a much
    longer step, a root lies about one step away. That step must be small for each unknown that
    matters, and not only beside the largest.
    """
    if step.eta > 0.5:
        return False
    g = problem.model.weigh(problem.evaluate_along(here, step.vector, STRETCH).f)
    change = problem.space.scratch
    change.waxpy(-1.0, here.g, step.model)
    g.axpy(-1.0, here.g)
    g.axpy(-STRETCH, change)
    error, expected = problem.space.norms(g, change)
    tolerance = 0.1 if step.fresh else 0.5
    return error <= tolerance * STRETCH * expected and residual_is_noise(problem, here, stol)


def residual_is_noise(problem: Problem, here: Point, precision: float = EPSILON) -> bool:
    """Whether changes of that relative size in x account for most of f, component by component."""
    probe, scale = problem.points.blank(), problem.parts.scale
    generator = np.random.default_rng(here.x.getOwnershipRange()[0])
    x, f = here.x.array_r.copy(), problem.reduced(here.x, here.f).array_r.copy()
    # An unknown near zero is known only to the last bits of its typical size.
    reach = precision * np.abs(x) + (EPSILON * scale.sizes.array_r.real if scale else 0)
    noise = np.zeros(len(f))
    for _ in range(2):
        bits = generator.choice([-2.0, -1.0, 1.0, 2.0], len(x))
        probe.x.setArray(x + (reach * bits).astype(x.dtype))
        problem.project(probe.x)
        problem.residual.evaluate(probe.x, probe.f)
        change = np.abs(probe.f.array_r - here.f.array_r)
        noise = np.maximum(noise, np.where(np.isfinite(change), change, 0))
    size = np.abs(f)
    excess = np.divide(size - 2 * noise, size, out=np.zeros(len(f)), where=size > 2 * noise)
    probe.f.setArray((f * excess).astype(f.dtype))
    problem.preconditioner.project_on_range(probe.f)
    # Either norm may be blind: ‖f‖ to rows in small units, and the merit where the PC is singular.
    plain, weighted = problem.space.norms(probe.f, problem.model.weigh(probe.f))
    return plain <= 0.5 * here.norm and weighted <= 0.5 * here.merit
