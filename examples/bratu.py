"""The Bratu problem Δu + λeᵘ = 0 on the unit square, with u = 0 on the boundary.

mpiexec -n 8 python examples/bratu.py
mpiexec -n 8 python examples/bratu.py -n 128 -lambda 6 -x0 0 -plot bratu.png
mpiexec -n 2 python examples/bratu.py -n 129 -jacobian assembled -pc_type mg -pc_mg_levels 4

-n 100, -lambda 0.5, -x0 1              interior points a side, λ, and the constant start
-jacobian differences|exact|assembled   where the Jacobian's products come from
-snes_type newtonls                     or any other of PETSc's solvers, to compare
-view_solution binary:x.dat             write the solution through any PETSc viewer
-plot file.png                          plot solution and convergence (needs matplotlib)
"""

import sys
import time

import numpy as np
import petsc4py
from mpi4py import MPI

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402
from problems.bratu import KNOWN_MAXIMA  # noqa: E402
from problems.summary import draw_square, summarise  # noqa: E402

options = PETSc.Options()
lam, x0 = options.getReal("lambda", 0.5), options.getReal("x0", 1)
evaluations = 0

# The grid holds the interior points. Its ghosts beyond the boundary stay zero.
grid = PETSc.DMDA().create(
    sizes=(options.getInt("n", 100),) * 2,
    boundary_type=("ghosted", "ghosted"),
    stencil_type="star",
    stencil_width=1,
    setup=False,
)
grid.setFromOptions()
grid.setUp()
n = grid.getSizes()[0]
if n % 2 == 0:
    # Multigrid can halve an even number of points only as cells.
    grid.setInterpolationType(PETSc.DMDA.InterpolationType.Q0)


# The equations, times h². Callbacks ask the SNES for the grid, since multigrid has several.
def stencil(grid, ghosted):
    """This rank's points, and their four neighbours."""
    a = ghosted.reshape(grid.getGhostCorners()[1][::-1])
    return a[1:-1, 1:-1], a[:-2, 1:-1], a[2:, 1:-1], a[1:-1, :-2], a[1:-1, 2:]


def laplacian(grid, u):
    """-h²Δu, after an exchange of ghost points with the neighbouring ranks."""
    local = grid.getLocalVec()
    local.zeroEntries()
    grid.globalToLocal(u, local)
    centre, south, north, west, east = stencil(grid, local.array_r)
    result = 4 * centre - south - north - west - east
    grid.restoreLocalVec(local)
    return result.ravel()


def source(grid, u):
    """h²λeᵘ, which is its own derivative."""
    h = 1 / (grid.getSizes()[0] + 1)
    with np.errstate(over="ignore"):
        return h * h * lam * np.exp(u.array_r)


def residual(snes, u, f):
    global evaluations
    evaluations += 1
    f.array[:] = laplacian(snes.getDM(), u) - source(snes.getDM(), u)


def assemble(snes, u, J, P):
    grid = snes.getDM()
    indices = np.arange(np.prod(grid.getGhostCorners()[1]), dtype=PETSc.IntType)
    columns = np.stack([part.ravel() for part in stencil(grid, indices)], axis=1)
    values = np.full(columns.shape, -1, PETSc.ScalarType)
    values[:, 0] = 4 - source(grid, u)
    P.setValuesLocalRCV(columns[:, :1], columns, values)  # skips ghosts beyond the boundary
    P.assemble()
    if J != P:
        J.assemble()


class ExactProducts:
    """The Jacobian as a shell matrix."""

    def linearise(self, snes, u, J, P):
        self.slope = source(grid, u)

    def mult(self, J, v, image):
        global evaluations
        evaluations += 1
        image.array[:] = laplacian(grid, v) - self.slope * v.array_r


# The SNES, as for any of PETSc's solvers. With no Jacobian, the plugin differences the residual.
snes = PETSc.SNES().create()
snes.setDM(grid)
snes.setFunction(residual, grid.createGlobalVec())
snes.setTolerances(rtol=1e-14)
snes.setConvergenceHistory(100_000)

jacobian = options.getString("jacobian", "differences")
if jacobian == "assembled":
    snes.setJacobian(assemble)
elif jacobian == "exact":
    shell = ExactProducts()
    J = PETSc.Mat().createPython((snes.getFunction()[0].getSizes(),) * 2, shell)
    J.setUp()
    snes.setJacobian(shell.linearise, J)
elif jacobian != "differences":
    raise ValueError(f"-jacobian takes differences or exact or assembled, not {jacobian!r}")
elif options.getString("snes_type", "").startswith(("newton", "ksp")) and "snes_mf" not in options:
    options["snes_mf"] = True  # or else Newton would assemble by colouring
if options.getString("pc_type", "") == "mg" and "pc_mg_galerkin" not in options:
    options["pc_mg_galerkin"] = "pmat"  # coarse grids of interior points end at another boundary

# The solver: nlGCRO, unless the command line names another.
snes.setType(options.getString("snes_type", "python"))
if snes.getType() == "python" and "snes_python_type" not in options:
    snes.setPythonType("snes_nlkrylov.GCRO")
snes.setFromOptions()

# The solve.
start = grid.createGlobalVec()
start.set(x0)
MPI.COMM_WORLD.Barrier()
began = time.perf_counter()
snes.solve(None, start)
seconds = time.perf_counter() - began


# The check: against the known maximum if there is one, and else by the residual.
def check(grid, u):
    def residual_norm(u):
        f = u.duplicate()
        f.array[:] = laplacian(grid, u) - source(grid, u)
        return f.norm()

    maximum = u.max()[1]
    text = f"max u = {maximum:.13g}"
    if grid.getSizes() == (n, n) and (known := KNOWN_MAXIMA.get((n, lam))):
        error = abs(maximum - known)
        return error <= 1e-6, f"{text}, expected {known:.13g}, error {error:.1e}"
    start = u.duplicate()
    start.set(x0)
    relative = residual_norm(u) / (residual_norm(start) or 1)
    return relative <= 1e-7, f"{text}, recomputed ‖f(x)‖/‖f(x₀)‖ = {relative:.1e}"


verdict = check(snes.getDM(), snes.getSolution())
summarise(f"Bratu, n = {n}, λ = {lam:g}", snes, evaluations, seconds, verdict, draw_square)
snes.destroy()
