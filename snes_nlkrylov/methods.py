"""The five methods: one outer loop, and a choice of subroutine."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from ._petsc.snes import Loop
from .records import METHODS
from .snes.driver import Driver, Statistics
from .snes.plugin import NonlinearKrylov, describe


class GCR(NonlinearKrylov):
    """nlGCR(k): the preconditioned residual itself is the new direction.

    An iteration costs one product and one residual. Under the default preset it takes up to m
    inner steps where a single one leads nowhere.

        -snes_type python -snes_python_type snes_nlkrylov.GCR -snes_nlkrylov_k 10
    """

    _method = METHODS["GCR"]


class GMRESR(NonlinearKrylov):
    """nlGMRESR(m, k): the direction comes from m steps of GMRES on Jp = r, or of any other KSP.

    -snes_type python -snes_python_type snes_nlkrylov.GMRESR -nlkrylov_ksp_type minres
    """

    _method = METHODS["GMRESR"]


class GCRO(NonlinearKrylov):
    """nlGCRO(m, k): m steps of GMRES on (I - VVᴴ)J, which skip what the window has found.

    -snes_type python -snes_python_type snes_nlkrylov.GCRO -snes_nlkrylov_m 20
    """

    _method = METHODS["GCRO"]


class LGMRES(NonlinearKrylov):
    """nlLGMRES(m, k): GMRES over a Krylov space and the window's P, for k more products.

    -snes_type python -snes_python_type snes_nlkrylov.LGMRES -snes_nlkrylov_k 5
    """

    _method = METHODS["LGMRES"]


class Orthomin(NonlinearKrylov):
    """Nonlinear Orthomin(k): nlGCR's directions, with ‖f(x + Py)‖ minimised by Gauss-Newton.

    Each Gauss-Newton step costs k products. It is the paper's baseline, and rarely the fastest.

        -snes_type python -snes_python_type snes_nlkrylov.Orthomin -snes_nlkrylov_k 2
    """

    _method = METHODS["Orthomin"]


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
