"""A lengthened differencing step stays where the residual is defined."""

import numpy as np
import pytest
from models import Model, Program, Reaction

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("text", ["", "-snes_nlkrylov_scale 1"])
@pytest.mark.parametrize("fraction", [1e-5, 1 - 1e-5], ids=["trace", "saturated"])
def test_a_fraction_beside_large_unknowns_stays_between_0_and_1(fraction, text):
    """A slow, linear diffusion invites long differences. The last unknown is the fraction."""
    A = Reaction(24).A
    root = np.r_[np.linspace(1000, 1001, A.shape[0]), fraction]
    start = np.r_[np.full(A.shape[0], 1000.0), fraction]

    def f(x):
        gap = x - root
        return np.r_[A @ gap[:-1], 1e4 * gap[-1] + 1e-2 * gap[300]]

    program = Program(Model(f, None, start, root), text, assembled=False).solve()
    program.assert_solved()
    fractions = np.array(program.residuals)[:, -1]
    assert fractions.min() > 0 and fractions.max() < 1
