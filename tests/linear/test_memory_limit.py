"""Near `ulimit -v`, a solve that Newton would finish is finished."""

import pytest
from support import script

SOURCE = """
import resource, sys
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
import snes_nlkrylov

n, kind = 6000, sys.argv[1]
A = PETSc.Mat().createAIJ(n, nnz=3)
for i in range(*A.getOwnershipRange()):
    A.setValues(i, [i - 1, i, i + 1 if i < n - 1 else -1], [-1.2, 2.02, -0.8])
A.assemble()
(u, load), snes = A.createVecs(), PETSc.SNES().create()
snes.setFunction(lambda _, u, f: (f.setArray(u.array_r**3), A.multAdd(u, f, f)), u.duplicate())
if kind != "differences":
    snes.setJacobian(lambda _, u, J, P: A.copy(J).setDiagonal(3 * u * u, addv=True), A.copy())
snes.setFromOptions()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 50 * 2**20,) * 2)
for step in range(1, 6):
    load.set(0.01 * step)
    snes.solve(load, u)
    assert snes.reason > 0
    # Far from the ends, 0.02 u + u^3 is the load.
    assert abs(0.02 * u.max()[1] + u.max()[1] ** 3 - 0.01 * step) < 1e-6
PETSc.Sys.Print("solved")
snes.destroy()
"""
OURS = "-snes_type python -snes_python_type snes_nlkrylov.GCRO"


@pytest.mark.parametrize(
    ("ranks", "words"),
    [
        (2, f"assembled {OURS} -pc_type jacobi"),
        (1, f"differences {OURS}"),
        (2, "linear -ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO -pc_type jacobi"),
    ],
)
def test_the_buffer_of_blas_is_not_asked_for(ranks, words, tmp_path):
    # A recent PETSc's own GMRES asks for that buffer, so that Newton would not finish either.
    words += " -vec_mdot_use_gemv 0 -vec_maxpy_use_gemv 0"
    assert "solved" in script(ranks, tmp_path, SOURCE, words)
