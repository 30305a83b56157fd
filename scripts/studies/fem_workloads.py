"""Finite-element workloads in DOLFINx. Each is a function of `quick`, which shrinks its mesh."""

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
    origin,
    plane,
    quadrature,
    ramp,
    tester,
)

LU = "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"
GAMG = "-ksp_type gmres -pc_type gamg"
CG_GAMG = "-ksp_type cg -pc_type gamg"
#: PETSc's default PC: ILU(0), in one block a rank.
ILU = "-ksp_type gmres"
FULL_STEPS = "-snes_linesearch_type none"


def _square(n, quick):
    return box((12, 12) if quick else (n, n))


def _rigid_motions():
    axes = np.eye(3)[:, :, None]
    shifts = [lambda x, a=a: a + 0 * x for a in axes]
    return shifts + [lambda x, a=a: np.cross(a, x, axis=0) for a in axes]


def sagging_bar(n, linear):
    """A compressible neo-Hookean bar, clamped at one end, sags as gravity is turned up."""
    bar = box((4 * n, n, n), (4, 1, 1))
    u, gravity = lagrange(bar, (1, 3)), fem.Constant(bar, 0.0)
    deformation = ufl.Identity(3) + grad(u)
    swelling = ufl.ln(ufl.det(deformation))
    energy = inner(deformation, deformation) / 2 - swelling + 2 * swelling**2 + gravity * u[2]
    return Workload(
        ufl.derivative(energy * ufl.dx, u, tester(u)),
        u,
        f"{linear} {FULL_STEPS}",
        [fix(u, plane(0, 0))],
        ramp(gravity, 0.0025 * np.arange(1, 9)),
        symmetric=True,
        modes=_rigid_motions(),
    )


def rubber(quick, linear=LU):
    return sagging_bar(2 if quick else 6, linear)


def rubber_gamg(quick):
    return rubber(quick, GAMG)


def _navier_stokes(u, p, v, q, viscosity):
    return viscosity * inner(grad(u), grad(v)) + dot(dot(grad(u), u), v) - div(v) * p - div(u) * q


def cavity(quick):
    """The driven cavity with a smooth lid and Taylor-Hood elements; Re doubles up to 800."""
    domain = _square(48, quick)
    w, reynolds = lagrange(domain, (2, 2), 1), fem.Constant(domain, 1.0)

    def lid(x):
        speed = np.where(x[1] > 1 - 1e-12, (4 * x[0] * (1 - x[0])) ** 2, 0)
        return np.stack([speed, np.zeros_like(speed)])

    return Workload(
        _navier_stokes(*ufl.split(w), *ufl.split(tester(w)), 1 / reynolds) * ufl.dx,
        w,
        LU,
        [fix(w, boundary, lid, field=0), fix(w, origin, field=1)],
        ramp(reynolds, (100, 200, 400, 800)),
    )


def _noise(x):
    """Rough, in [-1, 1], and a function of position so that it is the same on any ranks."""
    return np.sin(9e3 * x[0] ** 2 + 5e3 * x[0] * x[1] + 7e3 * x[1] ** 2)


def spinodal(quick):
    """Cahn-Hilliard: a nearly even mixture separates, in Crank-Nicolson steps."""
    domain, step = _square(68, quick), 5e-6
    w = lagrange(domain, 1, 1)
    w.sub(0).interpolate(lambda x: 0.63 + _noise(x) / 100)
    w.x.scatter_forward()
    previous = w.copy()
    (c, potential), (a, b) = ufl.split(w), ufl.split(tester(w))
    flux = grad(potential + previous[1]) / 2
    transport = (c - previous[0]) * a + step * dot(flux, grad(a))
    well = 200 * c * (c - 1) * (2 * c - 1)
    chemistry = (potential - well) * b - dot(grad(c), grad(b)) / 100
    form = (transport + chemistry) * ufl.dx
    return Workload(form, w, f"{LU} {FULL_STEPS}", schedule=march(previous, w, 20))


def heat(quick):
    """A cube with cold walls is heated inside, and conducts better as it warms."""
    domain, step = box((6 if quick else 22,) * 3), 0.01
    T, x = lagrange(domain, 1), ufl.SpatialCoordinate(domain)
    previous, v = T.copy(), tester(T)
    storage, source = (T - previous) / step, 200 * x[0] * x[1]
    form = ((storage - source) * v + dot((1 + T * T) * grad(T), grad(v))) * ufl.dx
    return Workload(form, T, GAMG, [fix(T, boundary)], march(previous, T, 12))


def p_laplace(quick):
    """The regularised 3-Laplacian, in one solve from zero."""
    u = lagrange(_square(400, quick), 1)
    v, diffusivity = tester(u), ufl.sqrt(0.01 + inner(grad(u), grad(u)))
    form = (dot(diffusivity * grad(u), grad(v)) - 5 * v) * ufl.dx
    return Workload(form, u, GAMG, [fix(u, boundary)], symmetric=True)


def melting(quick):
    """A solid melts from a hot wall. The heat capacity is 21 times as large within the range."""
    domain, step, latent, half_range = _square(112, quick), 2e-3, 2.0, 0.05
    T = lagrange(domain, 1)
    T.x.array[:] = -0.3
    previous, v = T.copy(), tester(T)

    def enthalpy(T):
        liquid = ufl.max_value(0, ufl.min_value(1, (T + half_range) / (2 * half_range)))
        return T + latent * liquid

    form = ((enthalpy(T) - enthalpy(previous)) * v + step * dot(grad(T), grad(v))) * quadrature(2)
    wall = fix(T, plane(0, 0), lambda x: 1 + np.cos(np.pi * x[1]) / 2)
    return Workload(form, T, LU, [wall], march(previous, T, 16), symmetric=True)


def allen_cahn(quick):
    """A flower-shaped grain rounds off by curvature, in backward Euler steps."""
    domain, step, width = _square(64, quick), 3e-4, 0.02
    u = lagrange(domain, 2)

    def flower(x):
        z = x[0] - 0.5 + 1j * (x[1] - 0.5)
        return np.tanh((0.3 + 0.1 * np.cos(5 * np.angle(z)) - abs(z)) / width)

    u.interpolate(flower)
    previous, v = u.copy(), tester(u)
    form = (((u - previous) / step + (u**3 - u) / width**2) * v + dot(grad(u), grad(v))) * ufl.dx
    return Workload(form, u, LU, schedule=march(previous, u, 14), symmetric=True)


def convection(quick):
    """Boussinesq flow of air between a hot and a cold wall; Ra rises to 3e5."""
    domain, prandtl = _square(36, quick), 0.71
    w, rayleigh = lagrange(domain, (2, 2), 1, 2), fem.Constant(domain, 0.0)
    (u, p, T), (v, q, s) = ufl.split(w), ufl.split(tester(w))
    flow = _navier_stokes(u, p, v, q, prandtl) - prandtl * rayleigh * T * v[1]
    energy = dot(u, grad(T)) * s + dot(grad(T), grad(s))
    conditions = [
        fix(w, boundary, field=0),
        fix(w, origin, field=1),
        fix(w, plane(0, 0, 1), lambda x: 0.5 - x[0], field=2),
    ]
    schedule = ramp(rayleigh, (1e3, 1e4, 1e5, 3e5))
    return Workload((flow + energy) * ufl.dx, w, LU, conditions, schedule)


def hardening(quick):
    """A clamped beam in plane strain is loaded past yield, by a smooth deformation theory."""
    n = 3 if quick else 14
    beam = box((4 * n, n), (4, 1))
    u, load = lagrange(beam, (2, 2)), fem.Constant(beam, 0.0)
    v, strain = tester(u), ufl.sym(grad(u))
    dilation = ufl.tr(strain)
    shear = strain - dilation / 3 * ufl.Identity(2)
    # Strains are in units of that at yield; the last term is the shear out of the plane.
    squared = inner(shear, shear) + (dilation / 3) ** 2
    modulus = 0.02 + 0.98 / (1 + squared**2) ** 0.25
    stress = 2 * modulus * shear + 2 * dilation * ufl.Identity(2)
    return Workload(
        (inner(stress, grad(v)) + load * v[1]) * quadrature(2),
        u,
        LU,
        [fix(u, plane(0, 0, 4))],
        ramp(load, 0.1 * np.arange(1, 9)),
        symmetric=True,
    )


def richards(quick):
    """Water soaks into dry van Genuchten soil from a patch of its surface."""
    domain, step = _square(128, quick), 0.01
    head = lagrange(domain, 1)
    head.x.array[:] = -1.5
    previous, v = head.copy(), tester(head)

    def saturation(head):
        return 1 / ufl.sqrt(1 + (2 * head) ** 2)

    flux = saturation(head) ** 3 * (grad(head) + ufl.as_vector([0, 1]))
    stored = 0.3 * (saturation(head) - saturation(previous))
    x = ufl.SpatialCoordinate(domain)
    rain = ufl.conditional(x[1] > 1 - 1e-9, ufl.exp(-((4 * x[0]) ** 2)), 0)
    form = (stored / step * v + dot(flux, grad(v))) * quadrature(2) - rain * v * ufl.ds(degree=2)
    return Workload(form, head, ILU, schedule=march(previous, head, 20))


def magnet(quick):
    """The current through an iron ring rises until the iron saturates."""
    domain = _square(176, quick)
    potential, current = lagrange(domain, 1), fem.Constant(domain, 0.0)
    v, x = tester(potential), ufl.SpatialCoordinate(domain)
    distance = ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5))
    saturation = inner(grad(potential), grad(potential)) ** 2
    iron = 1e-3 + (1 - 1e-3) * saturation / (saturation + 500)
    reluctivity = ufl.conditional(abs(distance - 0.3125) < 0.0625, iron, 1)
    wire = ufl.conditional(distance < 0.125, current, 0)
    return Workload(
        (reluctivity * dot(grad(potential), grad(v)) - wire * v) * quadrature(1),
        potential,
        CG_GAMG,
        [fix(potential, boundary)],
        ramp(current, (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)),
        symmetric=True,
    )


def brusselator(quick):
    """An oscillating reaction with diffusion, whose bursts make adaptive BDF2 vary its step."""
    w = lagrange(_square(56, quick), (1, 2))
    w.interpolate(lambda x: np.stack([0.5 + x[1], 1 + 5 * x[0]]))
    rate, v = fem.Function(w.function_space), tester(w)
    conversion = w[0] ** 2 * w[1] - 3.4 * w[0]
    reaction = ufl.as_vector([1 - w[0] + conversion, -conversion])
    form = (dot(rate - reaction, v) + 2e-3 * inner(grad(w), grad(v))) * ufl.dx
    stepper = "-ts_type bdf -ts_time_step 1e-3 -ts_max_time 3 -ts_rtol 1e-2 -ts_atol 1e-2"
    return Workload(form, w, f"{LU} {stepper}", rate=rate)
