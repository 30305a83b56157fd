"""The application's line search and its checks are obeyed."""

import ctypes

import numpy as np
import pytest
from petsc4py import PETSc
from support import (
    Dense,
    assert_root,
    bratu,
    cubic,
    solve,
)

from snes_nlkrylov._petsc.calls import call
from snes_nlkrylov._petsc.linesearch import PetscLineSearch

pytestmark = pytest.mark.mpi
SECANT = "l2" if PETSc.Sys.getVersion() < (3, 24) else "secant"


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("kind", ["bt", "basic", SECANT, "cp", "nleqerr"])
def test_line_search_of_the_user(kind, jacobian, root):
    text = f"-snes_linesearch_type {kind} -snes_rtol 1e-10"
    assert_root(solve(bratu(), text, jacobian=jacobian), root)


def test_line_search_damping():
    text = "-snes_linesearch_type basic -snes_linesearch_damping 0.5 -snes_max_it 4"
    problem = Dense(lambda x: x - 1, lambda x: np.eye(4), np.full(4, 17.0))
    np.testing.assert_allclose(solve(problem, text, jacobian="assembled").x, 2)


def test_pre_check_limits_the_step():
    path, (problem, root) = [], cubic()

    def limit(x, step):
        step.scale(min(1, 0.5 / step.norm()))
        return True

    def prepare(snes):
        snes.setLineSearchPreCheck(limit)
        snes.setMonitor(lambda snes, *_: path.append(problem.gather(snes.getSolution())))

    assert_root(solve(problem, prepare=prepare), root)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() == pytest.approx(0.5)


def test_post_check_keeps_the_iterates_positive():

    path, problem = [], Dense(np.arctan, lambda x: np.diag(1 / (1 + x * x)), np.ones(4))

    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 7)
    def clip(search, x, step, new, changed_step, changed_new, context):
        call("VecAbs", ctypes.c_void_p(new))
        ctypes.c_bool.from_address(changed_new).value = True
        return 0

    def prepare(snes):
        call("SNESLineSearchSetPostCheck", PetscLineSearch(snes)._handle, clip, None)
        snes.setMonitor(lambda snes, *_: path.append(problem.gather(snes.getSolution())))

    assert_root(solve(problem, "", "GCRO", "assembled", prepare), 0)
    assert np.min(path) >= 0
