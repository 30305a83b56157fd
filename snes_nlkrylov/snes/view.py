"""The lines of -snes_view."""

from __future__ import annotations

from collections.abc import Iterator

from petsc4py import PETSc

from .driver import Driver
from .settings import TABLE


def describe(driver: Driver, viewer: PETSc.Viewer, has_subroutine: bool) -> None:
    if viewer.getType() == PETSc.Viewer.Type.ASCII:
        for line in _lines(driver, has_subroutine):
            viewer.printfASCII(f"  {line}\n")


def _lines(driver: Driver, has_subroutine: bool) -> Iterator[str]:
    method, inner, (level, cause) = driver.method, driver.resources.inner, driver.choice
    yield ", ".join(f"{name}={driver.settings.text(name)}" for name in TABLE)
    if has_subroutine:
        yield "inner solve: subroutine()"
    elif inner and inner.is_stock:
        yield f"inner solve: KSP {inner.ksp.getType()}"
    else:
        yield "inner solve: " + (f"Arnoldi, {method.use.value}" if method.nested else "one step")
    if not driver.facts:
        return
    loop = f"level: {level.value}" if level else "loop: the paper's"
    yield f"{loop}, as {cause or 'nothing rules it out'}"
    yield "Jacobian products: " + (
        "differences" if driver.facts.differenced else "the application's"
    )
    yield f"work vectors: {driver.work_vectors}"
    counts = driver.statistics
    yield (
        f"last solve: {counts.inner_steps} inner steps, {counts.products} products, "
        f"{counts.jacobians} Jacobians, {counts.set_ups} set-ups, "
        f"{counts.secant_steps} secant steps, {counts.restarts} restarts"
    )
    yield driver.explain()
