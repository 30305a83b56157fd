"""What a solver is, in the words by which `candidates` chooses. It runs in the program."""

from ctypes import c_int

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import COMPLEX, ROOT_EPSILON, get, ignoring_errors
from .._petsc.ksp import iterates
from .._petsc.matrices import MATRIX_FREE
from .candidates import PACKAGES

#: The values of MatFactorType.
_FACTORS = {"lu": 1, "cholesky": 2}


def traits_of(ksp: PETSc.KSP, operator: PETSc.Mat, matrix: PETSc.Mat) -> list[str]:
    """Call it after a solve that has assembled the matrix. It is collective."""
    pc, has_entries = ksp.getPC(), matrix.getType() not in MATRIX_FREE
    is_direct = pc.getType() in _FACTORS
    traits = {
        "iterates": iterates(ksp) and not is_direct,
        "GMRES": ksp.getType() in ("gmres", "fgmres"),
        "differenced": operator.getType() == "mffd",
        "assembles": has_entries,
        "symmetric": has_entries and _is_symmetric(matrix),
    }
    for kind, number in _FACTORS.items() if is_direct else ():
        for package in PACKAGES:
            is_in_use = (kind, package) == (pc.getType(), pc.getFactorSolverType())
            is_there = get("MatGetFactorAvailable", c_int, matrix, package.encode(), number)
            traits[f"{package} {kind}"] = is_there and not is_in_use
    return [name for name, holds in traits.items() if holds]


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """Each row of Au is held against that of Aᵀu, since a norm would see only the largest rows."""
    (u, image), transposed, agrees = matrix.createVecs(), matrix.createVecRight(), False
    u.array[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, u.getLocalSize())
    with ignoring_errors():  # Not every matrix has these products.
        matrix.mult(u, image)
        matrix.multTranspose(u, transposed)
        agrees = np.allclose(image.array_r, transposed.array_r, ROOT_EPSILON, 0)
    for vector in u, image, transposed:
        vector.destroy()
    return matrix.comm.tompi4py().allreduce(agrees and not COMPLEX, MPI.LAND)
