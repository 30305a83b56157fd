"""Telling a residual that rounding holds up from one that the problem holds up."""

from __future__ import annotations

import numpy as np

from ._petsc import EPSILON
from .system import System
from .workspace import Workspace

#: How much longer than a failed step the probe of the linear model is.
STRETCH = 100.0


def step_is_noise(system: System, work: Workspace) -> bool:
    """Whether a step that failed did so through noise in f.

    Curvature spoils a longer step more, noise spoils it less. If the linear model holds on a much
    longer step, a root lies about one step away.
    """
    now, probe, change = work.now, work.spare, work.space.scratch
    probe.x.waxpy(-STRETCH, work.step, now.x)
    system.evaluate(probe.x, probe.f)
    change.waxpy(-1.0, now.f, work.model)
    probe.f.axpy(-1.0, now.f)
    probe.f.axpy(-STRETCH, change)
    error, expected = work.space.norms(probe.f, change)
    return error <= 0.1 * STRETCH * expected


def residual_is_rounding(system: System, work: Workspace) -> bool:
    """Whether changes in the last bits of x account for most of f, component by component."""
    now, probe = work.now, work.spare
    generator = np.random.default_rng(now.x.getOwnershipRange()[0])
    x, f = now.x.array_r.copy(), now.f.array_r.copy()
    noise = np.zeros(len(f))
    for _ in range(2):
        bits = generator.choice([-2.0, -1.0, 1.0, 2.0], len(x))
        probe.x.setArray(x + x * (EPSILON * bits).astype(x.dtype))
        system.evaluate(probe.x, probe.f)
        change = np.abs(probe.f.array_r - f)
        noise = np.maximum(noise, np.where(np.isfinite(change), change, 0))
    probe.f.setArray(np.maximum(np.abs(f) - 2 * noise, 0).astype(f.dtype))
    return work.space.norms(probe.f)[0] <= 0.5 * now.norm
