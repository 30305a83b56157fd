"""What does not pay is given up, and tried again later. All of it is judged by counts."""

import numpy as np
import pytest
from models import (
    FACTOR,
    GAMG,
    ILU,
    JACOBI,
    LU,
    Model,
    Program,
    Reaction,
    error,
    event_count,
    factorisations,
    level_of,
)
from scipy import sparse
from support import METHODS, WORLD

pytestmark = pytest.mark.mpi


def kicked_springs(n, random):
    """Each solve has another load, far from the last. Its steps are short, and little is kept."""
    load = np.zeros(n)
    A = sparse.diags([-0.1, 1.0, -0.1], [-1, 0, 1], (n, n))
    model = Model(lambda x: A @ x + x**3 - load, lambda x: A + sparse.diags(3 * x * x), load.copy())
    return model, lambda: np.copyto(load, 2 + 20 * random.random(n))


def test_a_level_that_loses_is_paused_and_tried_again(capfd):
    def run(method):
        model, kick = kicked_springs(2100, np.random.default_rng(0))
        text = f"{JACOBI} -snes_nlkrylov_level auto -snes_linesearch_type bt"
        program, levels, states = Program(model, text, method), [], []
        for _ in range(30):
            kick()
            assert program.solve().reason > 0
            states.append(program.x)
            levels += [level_of(program, capfd)] if method == "GCRO" else []
        return levels, np.array(states)

    (levels, states), (_, newtons) = run("GCRO"), run("newtonls")
    names = [name for name, _ in levels]
    assert names[0] == "shortcuts"
    assert names.count("plain") > len(names) / 2
    assert "cost more" in levels[names.index("plain")][1]
    assert set(names[names.index("plain") :]) > {"plain"}
    assert error(states, newtons) < 1e-7


def test_a_level_that_pays_is_never_paused(capfd):
    program = Program(Reaction(round(72 * WORLD.size**0.5)), f"{LU} -snes_nlkrylov_level auto")
    for _ in range(12):
        program.solve().assert_solved()
        assert level_of(program, capfd)[0] == "shortcuts"
        program.model.root = 1.02 * program.model.root


def test_no_shortcut_is_tried_where_one_step_of_newtons_ends_the_solve():
    def run(method):
        program = Program(Reaction(12), f"{LU} -snes_rtol 1e-4", method)
        program.solve()
        first = len(program.residuals), len(program.assemblies)
        for _ in range(12):
            program.model.root = 1.00001 * program.model.root
            program.solve().assert_solved(1e-5)
        return len(program.residuals) - first[0], len(program.assemblies) - first[1]

    assert run("GCRO") == run("newtonls") == (24, 12)


@pytest.mark.parametrize("wind", [0.0, 0.05])
def test_the_classes_differ_on_long_solves_and_beat_restarted_gmres(wind):
    def steps(method):
        program = Program(Reaction(48, rate=3.0, wind=wind), JACOBI, method)
        program.solve().assert_solved(1e-5)
        return program.snes.getLinearSolveIterations()

    counts = {method: steps(method) for method in METHODS}
    assert len(set(counts.values())) == len(METHODS)
    assert counts["GCRO"] < 0.7 * steps("newtonls")


def test_the_window_serves_later_steps_and_solves():
    program = Program(Reaction(48, rate=3.0, wind=0.05), f"{JACOBI} -snes_nlkrylov_level linear")
    steps = []
    program.snes.setMonitor(lambda snes, i, _: i and steps.append(snes.ksp.getIterationNumber()))
    for _ in range(3):
        program.solve().assert_solved(1e-5)
        program.model.root = 1.1 * program.model.root
    assert np.mean(steps[-4:]) < 0.75 * steps[0]


def test_the_cycles_and_the_ksps_own_method_together_keep_to_its_limit():
    text = f"{ILU} -ksp_rtol 1e-12 -ksp_max_it 35 -snes_linesearch_type bt"
    ours, newton = (Program(Reaction(64), text, each).solve() for each in ("GCRO", "newtonls"))
    assert ours.reason == newton.reason < 0
    assert ours.ksp.getIterationNumber() <= 35


def test_a_limit_of_ours_is_no_success_under_converged_maxits():
    text = f"{JACOBI} -ksp_converged_maxits -ksp_max_it 2000 -snes_nlkrylov_level linear"
    ours, newton = (Program(Reaction(48), text, each).solve() for each in ("GCRO", "newtonls"))
    ours.assert_solved(1e-5)
    assert ours.iterations <= newton.iterations + 1


def test_our_iterations_stop_at_the_ksps_absolute_tolerance():
    text = f"{GAMG} -ksp_rtol 1e-50 -ksp_atol 1e-9 -snes_nlkrylov_level linear"
    ours, newton = (Program(Reaction(24), text, each).solve() for each in ("GCRO", "newtonls"))
    ours.assert_solved(1e-6)
    assert ours.snes.getLinearSolveIterations() <= 1.5 * newton.snes.getLinearSolveIterations()


def test_with_recycling_off_no_level_is_paused(capfd):
    model, kick = kicked_springs(2100, np.random.default_rng(0))
    program = Program(model, f"{JACOBI} -snes_nlkrylov_level auto -snes_nlkrylov_recycle false")
    for _ in range(10):
        kick()
        program.solve()
        assert level_of(program, capfd)[0] == "shortcuts"


def test_a_step_that_a_tighter_solve_saves_counts_as_a_gain():
    # Our Python calls are priced against a rank's share of the unknowns.
    n = round(72 * WORLD.size**0.5)

    def run(method):
        model = Reaction(n, rate=1e-4)
        model.A = model.A + sparse.identity(n * n)
        program = Program(model, f"{ILU} -snes_nlkrylov_level auto", method)
        for factor in np.random.default_rng(0).uniform(0.9, 1.1, (25, n * n)):
            model.root = model.root * factor
            program.solve().assert_solved(1e-6)
        return len(program.assemblies)

    assert run("GCRO") < 0.65 * run("newtonls")


def linear_problem():
    model = Reaction(12, rate=0.0)
    return model, model.root


@pytest.mark.parametrize("start", [None, 0.0], ids=["from the last root", "from zero"])
def test_a_matrix_that_has_not_changed_is_factored_once(start):
    model, root = linear_problem()
    program, before = Program(model, LU), factorisations()
    for factor in 1, -3, 10, 0.1:
        model.root = factor * root
        program.solve(start).assert_solved()
    assert factorisations() - before == 1


def test_a_change_that_keeps_the_rows_sizes_and_sums_is_seen():
    program = Program(model := Reaction(12, rate=0.0), LU)
    program.solve()
    turn = sparse.diags([0.5, -0.5], [-1, 1], model.A.shape).multiply(model.A != 0)
    model.A = sparse.csr_matrix(model.A + turn)
    program.solve(0.0).assert_solved(1e-12)
    assert program.iterations == 1


def test_without_a_final_jacobian_a_linear_problem_is_assembled_once():
    model, root = linear_problem()
    program = Program(model, f"{LU} -snes_nlkrylov_final_jacobian false")
    for factor in 1, -3, 10, 0.1:
        model.root = factor * root
        program.solve().assert_solved()
    assert len(program.assemblies) == 1


def test_a_lone_solve_under_multigrid_takes_the_steps_of_its_ksp():
    def run(method):
        program = Program(Reaction(46), f"{GAMG} -snes_nlkrylov_level auto", method)
        program.solve().assert_solved()
        return program.snes.getLinearSolveIterations()

    assert run("GCRO") <= 1.1 * run("newtonls")


def test_a_lone_solve_spends_few_applications_on_judging_its_slow_steps():
    def applications(method):
        program = Program(Reaction(46), f"{GAMG} -snes_nlkrylov_level auto", method)
        before = event_count("PCApply")
        program.solve(program.model.root + 12).assert_solved(1e-3)
        return event_count("PCApply") - before

    assert applications("GCRO") <= 1.1 * applications("newtonls")


def test_gmres_on_the_factors_of_a_linear_problem_takes_one_application_a_solve():
    model, root = linear_problem()
    program = Program(model, f"{FACTOR} -ksp_type gmres")
    for factor in 1, -3, 10, 0.1:
        model.root, before = factor * root, event_count("MatSolve")
        program.solve().assert_solved()
    assert event_count("MatSolve") - before == 1


def test_old_factors_are_iterated_no_further_than_the_ksp_asks():
    def steps_a_solve(rtol):
        text = f"{FACTOR} -ksp_rtol {rtol} -snes_lag_jacobian 1 -snes_nlkrylov_costs 1,50,50,1"
        program = Program(Reaction(12), text).solve()
        before, program.model.root = factorisations(), 1.02 * program.model.root
        program.solve().assert_solved()
        assert factorisations() == before
        return program.snes.getLinearSolveIterations() / program.iterations

    assert steps_a_solve(1e-3) < 0.6 * steps_a_solve(1e-10)


def test_a_coloured_matrix_is_assembled_less_often_than_a_cheap_one():
    def assemblies(colours):
        program = Program(Reaction(24), JACOBI)

        def call_residuals():
            f = program.vec.duplicate()
            for _ in range(colours):
                program.snes.computeFunction(program.vec, f)

        program.after_assembly = call_residuals
        for _ in range(6):
            program.solve().assert_solved(1e-6)
            program.model.root = 1.05 * program.model.root
        return len(program.assemblies)

    assert assemblies(50) < assemblies(0)
