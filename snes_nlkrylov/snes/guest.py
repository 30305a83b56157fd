"""Our solver inside a SNES whose type stays newtonls or vinewtonrsls, as the launcher needs."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from .._petsc.snes import Loop
from ..records import METHODS
from .driver import Driver, Statistics
from .view import describe


class Guest:
    """It changes no outcome: it has no last resorts, and damps naturally only on request."""

    def __init__(self, method: str, chosen: dict[str, Any]) -> None:
        if method not in METHODS:
            raise ValueError(f"there is no method {method}; the methods are {', '.join(METHODS)}")
        self._driver = Driver(METHODS[method], chosen, is_guest=True)

    @property
    def level(self) -> str:
        """That of the last solve."""
        level = self._driver.choice.level
        return level.value if level else "plain"

    @property
    def level_cause(self) -> str:
        return self._driver.choice.cause

    @property
    def statistics(self) -> Statistics:
        return self._driver.statistics

    def read_options(self, snes: PETSc.SNES, chosen: dict[str, Any]) -> None:
        self._driver.read_options(snes, chosen)

    def solve(self, snes: PETSc.SNES, loop: Loop) -> None:
        self._driver.solve(snes, loop)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        describe(self._driver, viewer, has_subroutine=False)

    def reset(self) -> None:
        self._driver.reset()

    def destroy(self) -> None:
        self._driver.destroy()
