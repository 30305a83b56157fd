"""Bratu's lower branch, followed in λ from 0 to 6: each root is the start for the next.

mpiexec -n 2 python examples/continuation.py -n 128 -steps 24 -snes_nlkrylov_recycle
python examples/continuation.py -jacobian assembled -ksp_type preonly -pc_type lu
"""

import sys

from problems import PETSc
from problems.bratu import Bratu, follow_branch
from problems.options import options, set_default_options

if __name__ == "__main__":
    set_default_options(snes_type="python", snes_python_type="snes_nlkrylov.GCRO")
    jacobian = options.getString("jacobian", "differences")
    if jacobian == "differences":
        set_default_options(snes_mf=True)
    bratu = Bratu(options.getInt("n", 128), x0=0)
    root = follow_branch(bratu, options.getInt("steps", 24), jacobian=jacobian)
    passed, verdict = bratu.check(root)
    PETSc.Sys.Print(
        f"{bratu}, by continuation on {bratu.comm.size} rank(s)\n"
        f"  evaluations  {bratu.evaluations}\n"
        f"  check        {'passed' if passed else 'FAILED'}: {verdict}"
    )
    sys.exit(not passed)
