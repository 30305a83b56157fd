"""A method of one's own: the paper's subroutine SR is a few steps of BiCGStab.

mpiexec -n 2 python examples/custom_subroutine.py
"""

from problems import PETSc
from problems.bratu import Bratu
from problems.runner import run

from snes_nlkrylov import GMRESR


class BiCGStabR(GMRESR):
    def subroutine(self, jacobian, residual, direction):
        """Any rough solution of jacobian·direction = residual will do."""
        ksp = PETSc.KSP().create(jacobian.comm)
        ksp.setType("bcgs")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=0.01, max_it=15)
        ksp.setOperators(jacobian)
        ksp.solve(residual, direction)
        ksp.destroy()


if __name__ == "__main__":
    run(Bratu(), "custom_subroutine.BiCGStabR")
