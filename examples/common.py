"""What the examples share: a problem's interface, a solve with a summary, and a plot.

Options of every example, besides PETSc's and the solver's:

    -jacobian differences|exact|assembled   where products come from, if the example has a choice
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

options = PETSc.Options()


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

    @staticmethod
    def configure(solver, text):
        """Set up a SNES or TS from a line of options, and take them out of the database again."""
        before = options.getAll()
        options.insertString(text)
        try:
            solver.setFromOptions()
        finally:
            for name in options.getAll().keys() - before.keys():
                del options[name]

    def use_exact_products(self, snes, like):
        shell = _ExactJacobian(self, like.duplicate())
        J = PETSc.Mat().createPython((like.getSizes(),) * 2, shell, comm=self.comm)
        J.setUp()
        snes.setJacobian(lambda snes, x, J, P: x.copy(shell.x), J)

    def gather(self, x):
        """All of x on every rank, in the natural order of a grid."""
        if self.dm:
            natural = self.dm.createNaturalVec()
            self.dm.globalToNatural(x, natural)
            x = natural
        return np.concatenate(self.mpi.allgather(x.array_r))

    def draw(self, axes, values):
        axes.plot(values.real)


class _ExactJacobian:
    def __init__(self, problem, x):
        self.problem, self.x = problem, x

    def mult(self, mat, v, out):
        self.problem.evaluations += 1
        self.problem.product(self.x, v, out)


def agree(name, value, expected, tolerance):
    """The result of a check against a known value: (passed, text)."""
    error = abs(value - expected)
    return error <= tolerance, f"{name} = {value:.13g}, expected {expected:.13g}, error {error:.1e}"


def set_default_options(**defaults):
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value


def _abort_all_ranks(*exception):
    """The other ranks would wait for this one for ever."""
    sys.__excepthook__(*exception)
    sys.stderr.flush()
    if MPI.COMM_WORLD.size > 1:
        MPI.COMM_WORLD.Abort(1)


sys.excepthook = _abort_all_ranks


def run(problem, method="GCRO"):
    """Solve as the options say, print a summary, and exit with status 1 unless all is well."""
    set_default_options(snes_type="python")
    ours = options.getString("snes_type") == "python"
    jacobian = options.getString("jacobian", problem.jacobians()[0])
    if ours:
        set_default_options(snes_python_type=f"snes_nlkrylov.{method}")
    elif jacobian == "differences" and options.getString("snes_type").startswith(("newton", "ksp")):
        set_default_options(snes_mf=True)
    snes = problem.create_snes(jacobian)
    snes.setConvergenceHistory(100_000)
    snes.setFromOptions()

    problem.mpi.Barrier()
    began = time.perf_counter()
    snes.solve(None, problem.start())
    seconds = time.perf_counter() - began

    x, reason = snes.getSolution(), snes.getConvergedReason()
    names = {value: name for name, value in vars(snes.ConvergedReason).items() if name.isupper()}
    solver = options.getString("snes_python_type" if ours else "snes_type")
    evaluations = problem.evaluations
    problem.follow(snes)
    passed, verdict = problem.check(x)
    PETSc.Sys.Print(
        f"{problem}: {x.getSize()} unknowns, {problem.comm.size} rank(s), {solver}\n"
        f"  reason       {names.get(reason, reason)}\n"
        f"  iterations   {snes.getIterationNumber()}\n"
        f"  evaluations  {evaluations}\n"
        f"  time         {seconds:.3f} s\n"
        f"  check        {'passed' if passed else 'FAILED'}: {verdict}"
    )
    if reason < 0 and hasattr(snes.getPythonContext() if ours else None, "explain"):
        PETSc.Sys.Print(f"  advice       {snes.getPythonContext().explain()}")
    x.viewFromOptions("-view_solution")
    if options.hasName("plot"):
        plot(problem, x, snes.getConvergenceHistory()[0], options.getString("plot"), solver)
    snes.destroy()
    if reason < 0 or not passed:
        sys.exit(1)


def plot(problem, x, norms, path, solver):
    values = problem.gather(x)
    if problem.comm.rank:
        return
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('-plot needs matplotlib: pip install ".[plot]"') from None
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    problem.draw(left, values)
    left.set_title(str(problem))
    right.semilogy(norms, marker=".")
    right.set(title=solver, xlabel="iteration", ylabel="‖f‖")
    right.xaxis.get_major_locator().set_params(integer=True)
    right.grid(alpha=0.3)
    figure.savefig(path, dpi=120)


def small_residual(problem, x, tolerance=1e-7):
    """The check where no value is known: the residual, recomputed, against that of the start."""
    f, start = x.duplicate(), problem.start()
    problem.residual(x, f)
    norm = f.norm()
    f = start.duplicate()
    problem.residual(start, f)
    relative = norm / (f.norm() or 1)
    return relative <= tolerance, f"recomputed ‖f(x)‖/‖f(x₀)‖ = {relative:.1e}"
