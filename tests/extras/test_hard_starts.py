"""The classic systems, from starts far from their roots."""

import numpy as np
import pytest
from problems import hard_starts
from problems.hard_starts import SmallSystem
from support import (
    solve,
)

pytestmark = pytest.mark.mpi


#: These end in a valley of ‖f‖. The way out is chaotic, so rounding decides which are solved.
CHAOTIC = {
    (name, factor) for name in ("freudenstein_roth", "trigonometric") for factor in (1, 10, 100)
}
MOST_FAILURES = 3


@pytest.mark.slow
def test_more_hard_starts_are_solved_than_by_any_peer():
    failed, false_successes = hard_starts.survey("GCRO")
    assert not false_successes
    assert set(failed) <= CHAOTIC and len(failed) <= MOST_FAILURES
    for peer in hard_starts.SOLVERS.keys() - {"GCRO"}:
        assert len(failed) < len(hard_starts.survey(peer)[0]), peer


@pytest.mark.parametrize(
    ("name", "factor"), [("rosenbrock", 100), ("powell_badly_scaled", 1), ("freudenstein_roth", 10)]
)
def test_hard_starts_on_all_ranks(name, factor):
    function, x0 = hard_starts.SYSTEMS[name]
    result = solve(
        SmallSystem(function, factor * np.array(x0, float)), "-snes_rtol 0 -snes_atol 1e-10"
    )
    assert result.reason > 0
    assert np.linalg.norm(function(result.x)) <= 1e-8
