"""The hooks of a Python-type SNES: options, set-up, solve, view and clean-up."""

from typing import Any, ClassVar

from petsc4py import PETSc

from .._petsc import process
from .._petsc.bounds import is_reset, release_bounds
from .._petsc.linesearch import PetscLineSearch
from .._petsc.snes import newtons_loop
from ..matrix_free.jacobian import prepare_matrices
from ..matrix_free.subroutine import Subroutine
from ..records import Method, Statistics
from . import settings
from .driver import Driver
from .summary import Totals


class NonlinearKrylov:
    """The base of the five methods. Keywords are the options' names; an option beats a keyword."""

    _method: ClassVar[Method]

    def __init__(self, **keywords: Any) -> None:
        self._driver = Driver(self._method, settings.from_keywords(keywords), is_guest=False)
        self._snes_handle: int | None = None

    def subroutine(self, jacobian: PETSc.Mat, residual: PETSc.Vec, direction: PETSc.Vec) -> None:
        """Override this to be the paper's SR: make `jacobian`·`direction` roughly `residual`.

        `direction` arrives as zero, and its length and sign do not matter.
        """
        raise NotImplementedError

    def explain(self) -> str:
        """One line on why the last solve ended and, if it failed, on what to try."""
        return self._driver.explain()

    @property
    def statistics(self) -> Statistics:
        """The work of the last solve."""
        return self._driver.statistics

    @property
    def totals(self) -> Totals | None:
        """Under `summary`, the work of all solves so far with this SNES's options prefix."""
        return self._driver.ledger.totals() if self._driver.ledger else None

    def _subroutine(self) -> Subroutine | None:
        return None if type(self).subroutine is NonlinearKrylov.subroutine else self.subroutine

    def _check_owner(self, snes: PETSc.SNES) -> None:
        if self._snes_handle not in (None, snes.handle):
            raise ValueError(f"this {type(self).__name__} serves another SNES; give each its own")

    # PETSc calls the methods below.

    def create(self, snes: PETSc.SNES) -> None:
        process.retire_at_exit(snes)
        with process.visible_errors(snes):
            if snes.getClassName() != "SNES":
                raise ValueError("this class is a SNES; a KSP takes snes_nlkrylov.LinearGCRO")
        self._check_owner(snes)
        self._snes_handle = snes.handle
        PetscLineSearch(snes).mark_if_unchosen()
        settings.raise_default_limits(snes)

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        with process.visible_errors(snes):
            self._driver.read_options(snes, settings.from_options(snes.getOptionsPrefix() or ""))

    def setUp(self, snes: PETSc.SNES) -> None:
        with process.visible_errors(snes):
            prepare_matrices(snes, "pc" in self._driver.choices)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        with process.visible_errors(snes):
            self._check_owner(snes)
            self._driver.solve(snes, newtons_loop, self._subroutine())

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        describe(self._driver, viewer, self._subroutine() is not None)

    def reset(self, snes: PETSc.SNES) -> None:
        self._driver.reset()
        release_bounds(snes)

    def destroy(self, snes: PETSc.SNES) -> None:
        process.forget(snes)
        if self._snes_handle == snes.handle:
            self._driver.destroy()
            # Without a reset, another type or instance follows, and needs the bounds.
            if is_reset(snes):
                release_bounds(snes)
            self._snes_handle = None


def describe(driver: Driver, viewer: PETSc.Viewer, has_subroutine: bool) -> None:
    """Print our lines of -snes_view."""
    if viewer.getType() != PETSc.Viewer.Type.ASCII:
        return
    method, inner, (level, cause) = driver.method, driver.resources.inner, driver.choice
    if has_subroutine:
        inner_solve = "subroutine()"
    elif inner and inner.is_stock:
        inner_solve = f"KSP {inner.ksp.getType()}"
    else:
        inner_solve = f"Arnoldi, {method.use.value}" if method.nested else "one step"
    values = (f"{name}={driver.settings.text(name)}" for name in settings.TABLE)
    lines = [", ".join(values), f"inner solve: {inner_solve}"]
    if driver.facts:
        loop, counts = f"level: {level.value}" if level else "loop: the paper's", driver.statistics
        products = "differences" if driver.facts.differenced else "the application's"
        lines += [
            f"{loop}, as {cause or 'nothing rules it out'}",
            f"Jacobian products: {products}",
            f"work vectors: {driver.work_vectors}",
            f"last solve: {counts.inner_steps} inner steps, {counts.products} products, "
            f"{counts.jacobians} Jacobians, {counts.set_ups} set-ups, "
            f"{counts.secant_steps} secant steps, {counts.restarts} restarts",
            driver.explain(),
        ]
    for line in lines:
        viewer.printfASCII(f"  {line}\n")
