"""The five methods. They share one outer loop, and differ in their `Method` record."""

from typing import Any

from .records import Method, WindowUse
from .snes.driver import Driver
from .snes.plugin import NonlinearKrylov


class GCR(NonlinearKrylov):
    """nlGCR(k): the preconditioned residual itself is the new direction.

    An iteration costs one product and one residual. Under the default preset it takes up to m
    inner steps where a single one leads nowhere.

        -snes_type python -snes_python_type snes_nlkrylov.GCR -snes_nlkrylov_k 10
    """

    _method = Method(WindowUse.NONE, nested=False)


class GMRESR(NonlinearKrylov):
    """nlGMRESR(m, k): the direction comes from m steps of GMRES on Jp = r, or of any other KSP.

    -snes_type python -snes_python_type snes_nlkrylov.GMRESR -nlkrylov_ksp_type minres
    """

    _method = Method(WindowUse.NONE)


class GCRO(NonlinearKrylov):
    """nlGCRO(m, k): m steps of GMRES, or of any KSP, on (I - VVᴴ)J. They skip what V has found.

    -snes_type python -snes_python_type snes_nlkrylov.GCRO -snes_nlkrylov_m 20
    """

    _method = Method(WindowUse.DEFLATE)


class LGMRES(NonlinearKrylov):
    """nlLGMRES(m, k): GMRES over a Krylov space and the window's P, for k more products.

    -snes_type python -snes_python_type snes_nlkrylov.LGMRES -snes_nlkrylov_k 5
    """

    _method = Method(WindowUse.AUGMENT)


class Orthomin(NonlinearKrylov):
    """Nonlinear Orthomin(k): nlGCR's directions, with ‖f(x + Py)‖ minimised by Gauss-Newton.

    Each Gauss-Newton step costs k products. It is the paper's baseline, and rarely the fastest.

        -snes_type python -snes_python_type snes_nlkrylov.Orthomin -snes_nlkrylov_k 2
    """

    _method = Method(WindowUse.NONE, nested=False, minimises=True)


class Guest(Driver):
    """The method of this name inside a SNES whose type stays PETSc's, as the launcher needs.

    It changes no outcome: it has no last resorts, and damps naturally only on request.
    """

    def __init__(self, method: str, chosen: dict[str, Any]) -> None:
        methods = {kind.__name__: kind._method for kind in NonlinearKrylov.__subclasses__()}
        if method not in methods:
            raise ValueError(f"there is no method {method}; the methods are {', '.join(methods)}")
        super().__init__(methods[method], chosen, is_guest=True)
