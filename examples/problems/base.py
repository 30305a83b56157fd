"""The interface of a problem, and the usual checks of an answer."""

import numpy as np
from petsc4py import PETSc


class Problem:
    """f(x) = 0. A subclass has `start`, `residual(x, f)` and `check(x)`, and may have more."""

    #: The relative tolerance that the example asks for.
    rtol = 1e-12
    dm = None
    #: Residuals and exact products so far.
    evaluations = 0

    def __init__(self, comm=None):
        self.comm = comm or PETSc.COMM_WORLD
        self.mpi = self.comm.tompi4py()

    def jacobians(self):
        """The kinds of Jacobian on offer; the first is the default."""
        offers = {"differences": "residual", "exact": "product", "assembled": "assemble"}
        return [kind for kind, method in offers.items() if hasattr(self, method)]

    def _counted_residual(self, snes, x, f):
        self.evaluations += 1
        self.follow(snes)
        self.residual(x, f)

    def _assemble(self, snes, x, J, P):
        self.follow(snes)
        self.assemble(x, J, P)

    def follow(self, snes):
        """Multigrid and grid sequencing call back on other grids."""
        self.dm = self.dm and snes.getDM()

    def create_snes(self, jacobian="differences"):
        if jacobian not in self.jacobians():
            raise ValueError(f"-jacobian takes {' or '.join(self.jacobians())}, not {jacobian!r}")
        snes, f = PETSc.SNES().create(self.comm), self.start()
        if self.dm:
            snes.setDM(self.dm)
        snes.setFunction(self._counted_residual, f)
        snes.setTolerances(rtol=self.rtol)
        if jacobian == "exact":
            self.use_exact_products(snes, f)
        elif jacobian == "assembled":
            snes.setJacobian(self._assemble)
        return snes

    def use_exact_products(self, snes, like):
        shell = _ExactJacobian(self, like.duplicate())
        J = PETSc.Mat().createPython((like.getSizes(),) * 2, shell, comm=self.comm)
        J.setUp()
        snes.setJacobian(lambda snes, x, J, P: x.copy(shell.x), J)

    def gather(self, x):
        return gather(x, self.dm)

    def draw(self, axes, values):
        axes.plot(values.real)


class _ExactJacobian:
    def __init__(self, problem, x):
        self.problem, self.x = problem, x

    def mult(self, mat, v, out):
        self.problem.evaluations += 1
        self.problem.product(self.x, v, out)


def gather(x, grid=None):
    """All of x on every rank, in the natural order of a DMDA if one is given."""
    if grid:
        natural = grid.createNaturalVec()
        grid.globalToNatural(x, natural)
        x = natural
    return np.concatenate(x.comm.tompi4py().allgather(x.array_r))


def agree(name, value, expected, tolerance):
    """The result of a check against a known value: (passed, text)."""
    error = abs(value - expected)
    return error <= tolerance, f"{name} = {value:.13g}, expected {expected:.13g}, error {error:.1e}"


def small_residual(problem, x, tolerance=1e-7):
    """The check where no value is known: the residual, recomputed, against that of the start."""
    f, start = x.duplicate(), problem.start()
    problem.residual(x, f)
    norm = f.norm()
    f = start.duplicate()
    problem.residual(start, f)
    relative = norm / (f.norm() or 1)
    return relative <= tolerance, f"recomputed ‖f(x)‖/‖f(x₀)‖ = {relative:.1e}"
