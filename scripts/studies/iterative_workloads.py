"""Finite-element workloads under multigrid, a field split, Schwarz and Jacobi.

Each is a function of `size`, which scales the cells along an edge.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

from .fem_forms import (
    Workload,
    boundary,
    box,
    fix,
    lagrange,
    march,
    plane,
    quadrature,
    ramp,
    tester,
)
from .fem_workloads import CG_GAMG, sagging_bar


def _prefixed(prefix, **options):
    return " ".join(f"-{prefix}{name} {value}" for name, value in options.items())


#: BoomerAMG's defaults suit 2D, and make dense coarse levels in 3D.
HYPRE_3D = "-pc_type hypre " + _prefixed(
    "pc_hypre_boomeramg_", coarsen_type="HMIS", interp_type="ext+i", P_max=4, strong_threshold=0.5
)
#: Block triangular: a V-cycle for the velocity, and a diagonal for the pressure.
STOKES_SPLIT = " ".join(
    [
        _prefixed("", ksp_type="fgmres", ksp_gmres_restart=100, pc_type="fieldsplit"),
        _prefixed(
            "pc_fieldsplit_", type="schur", schur_precondition="a11", schur_fact_type="upper"
        ),
        _prefixed("fieldsplit_0_", pc_type="hypre", ksp_type="preonly"),
        _prefixed("fieldsplit_1_", pc_type="jacobi", ksp_type="preonly"),
    ]
)


def _cells(at_size_one, size):
    return max(2, round(at_size_one * size))


def _unit_box(dimension, at_size_one, size):
    return box((_cells(at_size_one, size),) * dimension)


def _hot(domain):
    T = lagrange(domain, 1)
    T.x.array[:] = 3
    return T


def _heat_balance(T, rate):
    v, flux, radiated = tester(T), (0.5 + 0.3 * T * T) * grad(T), 0.3 * (T**4 - 1)
    return (rate * v + dot(flux, grad(v))) * quadrature(2) + radiated * v * ufl.ds(degree=2)


def cooling(domain, steps):
    """A body cools by radiation from its surface, and conducts worse as it does."""
    T, step = _hot(domain), 4e-3
    previous = T.copy()
    form = _heat_balance(T, (T - previous) / step)
    schedule = march(previous, T, steps)
    return Workload(form, T, f"-ksp_type gmres {HYPRE_3D}", schedule=schedule, time_step=step)


def quench(size):
    return cooling(_unit_box(3, 48, size), 15)


def quench_ts(size):
    """The same cooling, with adaptive BDF2 choosing the steps."""
    T = _hot(_unit_box(3, 48, size))
    rate = fem.Function(T.function_space)
    stepper = "-ts_type bdf -ts_time_step 1e-4 -ts_max_time 0.06 -ts_rtol 1e-3 -ts_atol 1e-3"
    return Workload(_heat_balance(T, rate), T, f"-ksp_type gmres {HYPRE_3D} {stepper}", rate=rate)


def bending(size):
    return sagging_bar(_cells(15, size), CG_GAMG)


def electrolyte(size):
    """Ions screen two unequal, opposite charges in a grounded box; a single solve from zero."""
    domain = _unit_box(3, 56, size)
    potential, x = lagrange(domain, 1), ufl.SpatialCoordinate(domain)

    def cloud(charge, *centre):
        offset = x - ufl.as_vector(centre)
        return charge * ufl.exp(-80 * dot(offset, offset))

    density = cloud(3000, 0.3, 0.5, 0.5) + cloud(-1800, 0.7, 0.5, 0.5) - 20 * ufl.sinh(potential)
    v = tester(potential)
    return Workload(
        (dot(grad(potential), grad(v)) - density * v) * quadrature(2),
        potential,
        f"-ksp_type cg {HYPRE_3D}",
        [fix(potential, boundary)],
        symmetric=True,
    )


def glacier(size):
    """Shear-thinning ice, frozen to its bed and its head wall, creeps under a growing pull."""
    domain = _unit_box(2, 72, size)
    w, pull = lagrange(domain, (2, 2), 1), fem.Constant(domain, 0.0)
    (u, p), (v, q) = ufl.split(w), ufl.split(tester(w))
    strain_rate, height = ufl.sym(grad(u)), ufl.SpatialCoordinate(domain)[1]
    fluidity = (inner(strain_rate, strain_rate) + 1e-3) ** (1 / 3)
    stress = strain_rate / fluidity - p * ufl.Identity(2)
    form = (inner(stress, grad(v)) - div(u) * q - pull * height * v[0]) * quadrature(4)
    # The pressure's mass matrix, weighted by the fluidity, stands in for the Schur complement.
    schur = fluidity * ufl.TrialFunctions(w.function_space)[1] * q * quadrature(2)
    return Workload(
        form,
        w,
        STOKES_SPLIT,
        [fix(w, plane(axis, 0), field=0) for axis in (0, 1)],
        ramp(pull, np.linspace(0.4, 0.72, 5)),
        preconditioner=ufl.derivative(form, w) - schur,
    )


def grains(size):
    """Two phases separate by Allen-Cahn. Diffusion is weak, so the PC is a mere diagonal."""
    phase, step = lagrange(_unit_box(3, 48, size), 1), 0.4

    def ripples(point):
        x, y, z = point
        return 0.6 * np.cos(3 * x + 11 * y * z) * np.sin(9 * x + 4 * y * y)

    phase.interpolate(ripples)
    previous, v = phase.copy(), tester(phase)
    local = (phase - previous) / step + phase * (phase**2 - 1)
    form = (local * v + dot(grad(phase), grad(v)) / 1000) * quadrature(2)
    schedule = march(previous, phase, 15)
    return Workload(form, phase, "-ksp_type cg -pc_type jacobi", (), schedule, symmetric=True)


def flame(size):
    """A spark ignites a premixed gas, and a vortex winds the burning front up."""
    domain, step = _unit_box(2, 220, size), 0.02
    w = lagrange(domain, (1, 2))

    def spark(x):
        distance = np.hypot(x[0] - 0.3, x[1] - 0.4)
        return np.stack([np.ones_like(distance), np.exp(-60 * distance**2)])

    w.interpolate(spark)
    previous, v, (fuel, T) = w.copy(), tester(w), ufl.split(w)
    x, y = np.pi * ufl.SpatialCoordinate(domain)
    vortex = ufl.curl(ufl.sin(x) * ufl.sin(y) / np.pi)
    burning = 60 * fuel * ufl.exp(-4 / (T * T + 0.25)) * ufl.as_vector([-1, 1])
    change = (w - previous) / step + dot(grad(w), vortex) - burning
    form = (dot(change, v) + inner(grad(w), grad(v)) / 200) * quadrature(2)
    schwarz = "-ksp_type gmres -pc_type asm -sub_pc_type ilu"
    return Workload(form, w, schwarz, schedule=march(previous, w, 15), time_step=step)
