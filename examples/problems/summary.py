"""How an example ends: a summary, and these options.

-view_solution binary:x.dat   write the solution through any PETSc viewer
-plot file.png                plot solution and convergence (needs matplotlib)
"""

import sys

from petsc4py import PETSc

from .base import gather
from .options import options


def summarise(title, snes, evaluations, seconds, check, draw):
    """Print how the solve went, and exit with status 1 unless all is well.

    `check` is (passed, text), and `draw(axes, values)` shows the gathered solution.
    """
    x, reason, (passed, verdict) = snes.getSolution(), snes.getConvergedReason(), check
    names = {value: name for name, value in vars(snes.ConvergedReason).items() if name.isupper()}
    ours = snes.getType() == "python"
    solver = snes.getPythonType() if ours else snes.getType()
    PETSc.Sys.Print(
        f"{title}: {x.getSize()} unknowns, {snes.comm.size} rank(s), {solver}\n"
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
        grid = snes.getDM()
        values = gather(x, grid if grid.getType() == "da" else None)
        if snes.comm.rank == 0:
            _plot(title, draw, values, solver, snes.getConvergenceHistory()[0])
    if reason < 0 or not passed:
        sys.exit(1)


def draw_square(axes, values, side=None, span=(0, 1)):
    """A field on a square grid, or on the slices of a cube with `side` points a side."""
    image = values.real.reshape(-1, side or round(len(values) ** 0.5))
    axes.figure.colorbar(axes.imshow(image, origin="lower", extent=span * 2), label="u")


def _plot(title, draw, values, solver, norms):
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('-plot needs matplotlib: pip install ".[plot]"') from None
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw(left, values)
    left.set_title(title)
    right.semilogy(norms, marker=".")
    right.set(title=solver, xlabel="iteration", ylabel="‖f‖")
    right.xaxis.get_major_locator().set_params(integer=True)
    right.grid(alpha=0.3)
    figure.savefig(options.getString("plot"), dpi=120)
