"""A method of one's own: the paper's subroutine SR is a few steps of BiCGStab.

mpiexec -n 2 python examples/custom_subroutine.py
"""

from bratu import Bratu
from common import PETSc, run, set_default_options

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
    set_default_options(snes_python_type="custom_subroutine.BiCGStabR")
    run(Bratu())
