"""The lines of -snes_view."""

from __future__ import annotations

from ..records import Method
from .resources import Resources
from .settings import TABLE, Settings
from .solve import Statistics


def describe_set_up(
    method: Method, settings: Settings, kept: Resources, has_subroutine: bool
) -> list[str]:
    inner = f"Arnoldi, {method.use.value}" if method.nested else "one step"
    if has_subroutine:
        inner = "subroutine()"
    elif kept.inner and kept.inner.is_stock:
        inner = f"KSP {kept.inner.ksp.getType()}"
    if kept.work and kept.work.needs.newton_cause:
        inner = f"the SNES's KSP; every step is Newton's, as {kept.work.needs.newton_cause}"
    return [
        ", ".join(f"{name}={settings.text(name)}" for name in TABLE),
        f"inner solve: {inner}",
    ]


def describe_solve(kept: Resources, counts: Statistics, explanation: str) -> list[str]:
    if not kept.work:
        return []
    return [
        "Jacobian products: " + ("differences" if kept.differenced else "the application's"),
        f"work vectors: {len(kept.work.space.vectors)}",
        f"last solve: {counts.inner_steps} inner steps, {counts.products} products, "
        f"{counts.jacobians} Jacobians, {counts.set_ups} set-ups, "
        f"{counts.secant_steps} secant steps, {counts.restarts} restarts",
        explanation,
    ]
