"""Nonlinear diffusion as a DOLFINx NonlinearProblem. Only the options name the plugin.

    mpiexec -n 2 python examples/dolfinx_diffusion.py plain|blocked|nested

`plain` is -div((1 + u²) grad u) = g, and the others couple it to -Δv + v³ = u + g'. The sources
are made for u = 1 + x + 2y and v = x - y, which linear elements hold exactly.
"""

import sys

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

GCRO = {"snes_type": "python", "snes_python_type": "snes_nlkrylov.GCRO"}
KINDS = {"plain": None, "blocked": "mpi", "nested": "nest"}
EXACT = (lambda x: 1 + x[0] + 2 * x[1]), (lambda x: x[0] - x[1])


def solve(layout, options, cells=24):
    """Returns this rank's values of the fields, and their largest error."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    domain.topology.create_connectivity(1, 2)
    boundary = mesh.exterior_facet_indices(domain.topology)
    spaces = [fem.functionspace(domain, ("Lagrange", 1)) for _ in EXACT]
    fields, targets = ([fem.Function(space) for space in spaces] for _ in range(2))
    bcs = []
    for space, target, formula in zip(spaces, targets, EXACT):
        target.interpolate(formula)
        bcs.append(fem.dirichletbc(target, fem.locate_dofs_topological(space, 1, boundary)))

    (u, v), (p, q) = fields, map(ufl.TestFunction, spaces)
    u_exact, v_exact = (formula(ufl.SpatialCoordinate(domain)) for formula in EXACT)
    forms = [
        (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(p)) + 10 * ufl.inner(u_exact, p)) * ufl.dx,
        (ufl.inner(ufl.grad(v), ufl.grad(q)) + ufl.inner(v**3 - v_exact**3 - u + u_exact, q))
        * ufl.dx,
    ]
    if layout == "plain":
        forms, fields, bcs = forms[0], u, bcs[:1]
    problem = NonlinearProblem(
        forms,
        fields,
        bcs=bcs,
        kind=KINDS[layout],
        petsc_options_prefix="diffusion_",
        petsc_options={"snes_rtol": 1e-12, "snes_error_if_not_converged": True, **options},
    )
    problem.solve()
    values, exact = (
        np.concatenate([f.x.array for f in fs[: len(bcs)]]) for fs in ((u, v), targets)
    )
    return values, domain.comm.allreduce(np.abs(values - exact).max(), MPI.MAX)


if __name__ == "__main__":
    layout = sys.argv[1] if len(sys.argv) > 1 else "plain"
    if layout not in KINDS:
        sys.exit(f"the layout is one of {', '.join(KINDS)}, not {layout!r}")
    preconditioner = {"pc_type": "fieldsplit" if layout == "nested" else "gamg"}
    _, error = solve(layout, {**GCRO, **preconditioner, "snes_monitor": None})
    if MPI.COMM_WORLD.rank == 0:
        print(f"check {'passed' if error < 1e-8 else 'FAILED'}: largest error {error:.1e}")
    sys.exit(not error < 1e-8)
