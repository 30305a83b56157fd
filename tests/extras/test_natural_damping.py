"""Where no line search is chosen, natural damping takes over once `bt` creeps."""

import numpy as np
import pytest
from models import LU, Model, Program, error
from scipy.linalg import block_diag

pytestmark = pytest.mark.mpi


def curved_valley(stiffness=1e3, pairs=4):
    """Rosenbrock's equations. Two whole steps solve them, but the first raises ‖f‖ by far."""

    def f(x):
        u, v = x.reshape(-1, 2).T
        return np.c_[u - 1, stiffness * (v - u * u)].ravel()

    def jacobian(x):
        return block_diag(*([[1, 0], [-2 * stiffness * u, stiffness]] for u in x[::2]))

    return Model(f, jacobian, np.tile([-0.2, 0.04], pairs), np.ones(2 * pairs))


@pytest.mark.parametrize("level", ["auto", "shortcuts"])
def test_it_solves_where_bt_runs_out_of_iterations(level):
    assert Program(curved_valley(), LU, "newtonls").solve().reason < 0
    program = Program(curved_valley(), f"{LU} -snes_nlkrylov_level {level}")
    program.solve().assert_solved()
    assert len(program.assemblies) <= 8


def test_its_name_asks_for_it_from_the_first_step():
    late, early = (
        Program(curved_valley(), f"{LU} {text}").solve()
        for text in ("", "-snes_linesearch_type nlkrylov")
    )
    early.assert_solved()
    assert len(early.assemblies) < len(late.assemblies)


@pytest.mark.parametrize(
    "text",
    [
        "-snes_linesearch_type bt",
        "-snes_lag_jacobian 1",
        "-snes_nlkrylov_level linear",
        "-snes_nlkrylov_level plain",
    ],
)
def test_a_user_who_asks_for_newtons_steps_gets_newtons_failure(text):
    ours, newton = (
        Program(curved_valley(), f"{LU} {text}", method).solve() for method in ("GCRO", "newtonls")
    )
    assert (ours.reason, ours.iterations) == (newton.reason, newton.iterations)
    assert error(ours.x, newton.x) < 1e-6


def test_the_line_search_is_the_applications_again_afterwards():
    program = Program(curved_valley(), LU).solve()
    program.configure("-snes_linesearch_type bt")
    assert program.solve(program.model.start).reason < 0
