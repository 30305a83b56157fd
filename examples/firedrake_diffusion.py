"""Nonlinear diffusion in Firedrake. Only the solver parameters name the plugin.

    mpiexec -n 2 python examples/firedrake_diffusion.py

The equation is -div((1 + u²) grad u) = g. The source is made for u = 1 + x + 2y, which linear
elements hold exactly.
"""

import sys

import firedrake as fd

mesh = fd.UnitSquareMesh(24, 24)
space = fd.FunctionSpace(mesh, "Lagrange", 1)
u, v = fd.Function(space).assign(1), fd.TestFunction(space)
x, y = fd.SpatialCoordinate(mesh)
exact = 1 + x + 2 * y
form = (fd.inner((1 + u**2) * fd.grad(u), fd.grad(v)) + fd.inner(10 * exact, v)) * fd.dx

fd.solve(
    form == 0,
    u,
    bcs=fd.DirichletBC(space, exact, "on_boundary"),
    solver_parameters={
        "snes_type": "python",
        "snes_python_type": "snes_nlkrylov.GCRO",
        "snes_rtol": 1e-11,
        "snes_monitor": None,
    },
)

error = fd.errornorm(exact, u)
if mesh.comm.rank == 0:
    print(f"check {'passed' if error < 1e-8 else 'FAILED'}: L² error {error:.1e}")
sys.exit(not error < 1e-8)
