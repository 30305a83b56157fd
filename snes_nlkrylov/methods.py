"""The five methods: one outer loop, and a choice of subroutine."""

from .records import METHODS
from .snes.plugin import NonlinearKrylov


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
