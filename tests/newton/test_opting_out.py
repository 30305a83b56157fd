"""The options for programs that need more than is promised."""

import numpy as np
import pytest
from models import FULL_STEPS, ILU, JACOBI, LU, PCS, Model, Program, Reaction, error
from scipy import sparse
from situations import record_iterates

pytestmark = pytest.mark.mpi

# GAMG is left out because PETSc itself carries its interpolation from solve to solve.
SOLVERS = {"lu": LU, "ilu": ILU, "jacobi": JACOBI, "mf": "-snes_mf"}


@pytest.mark.parametrize("text", SOLVERS.values(), ids=SOLVERS)
def test_without_recycling_a_used_solver_gives_the_bits_of_a_new_one(text):
    model, assembled = Reaction(8, wind=0.3), text != "-snes_mf"
    text += " -snes_nlkrylov_recycle false"
    used = Program(model, text, assembled=assembled)
    for start in None, None, None, model.start, None:
        start = used.x if start is None else start
        new = Program(model, text, assembled=assembled).solve(start)
        used.residuals.clear()
        used.solve(start).assert_solved(1e-6)
        assert np.array_equal(used.x, new.x)
        assert len(used.residuals) == len(new.residuals)
        model.root = 1.1 * model.root


@pytest.mark.parametrize("pc", PCS.values(), ids=PCS)
@pytest.mark.parametrize("search", ["", FULL_STEPS, "-snes_linesearch_type cp"])
def test_a_jacobian_lag_of_one_gives_newtons_iterates(pc, search):
    model, text = Reaction(8, rate=300.0), f"{pc} {search} -snes_lag_jacobian 1"
    model.root = 2 * model.root
    ours, newton = (Program(model, text, method) for method in ("GCRO", "newtonls"))
    path, newtons = record_iterates(ours), record_iterates(newton)
    for _ in range(3):
        assert ours.solve().reason == newton.solve().reason
        assert len(path) == len(newtons) > 1
        # Both are as accurate as the KSP's tolerance of 1e-5 makes them.
        assert all(error(x, y) < 1e-3 for x, y in zip(path[1:], newtons[1:]))
        model.root = 0.8 * model.root


def test_a_jacobian_lag_of_one_conserves_mass_at_a_loose_tolerance():
    n = 20
    D = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    old, length = 0.2 + np.exp(-(np.linspace(-3, 2, n) ** 2)), 1.0
    model = Model(
        lambda u: (u - old) / length + D.T @ D @ u**3,
        lambda u: sparse.identity(n) / length + D.T @ D @ sparse.diags(3 * u * u),
        old,
    )
    program = Program(model, f"{LU} -snes_lag_jacobian 1 -snes_rtol 1e-3")
    for length in 0.05 * 1.2 ** np.arange(15):  # noqa: B007
        assert program.solve().reason > 0
        old = program.x
    assert old.sum() == pytest.approx(model.start.sum(), rel=1e-13)
