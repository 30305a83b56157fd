"""A shortcut stays in Newton's basin, or is undone before the application hears of it."""

import math

import pytest
from draws import SEARCHES
from models import LU, Program, Reaction
from several_roots import FAMILIES, faults, run
from support import raises

from snes_nlkrylov.newton.basin import Basin
from snes_nlkrylov.newton.purity import Purity

pytestmark = pytest.mark.mpi

#: The last three are the first whose runs only the test of swamping keeps on Newton's root.
SEEDS = [*range(210), 433, 482, 944]
_note_probe = Purity.note_probe
#: For each test of the basin: the method that holds it, and one that lets everything pass.
WITHOUT = {
    "contraction": (Basin, "contracts", lambda _, before, after: after.length < math.inf),
    "whole remainder": (Basin, "_is_small", lambda *_: True),
    "swamping": (Basin, "_swamps_an_unknown", lambda *_: False),
    "folds": (Basin, "_crosses_a_fold", lambda *_: False),
    "signs": (Basin, "keep_signs", lambda *_: None),
    "same bits": (Purity, "note_probe", lambda purity, _: _note_probe(purity, True)),
}


def test_runs_with_several_roots_keep_to_newtons_states():
    assert not list(faults(SEEDS))


@pytest.mark.parametrize("habit", [f"-snes_linesearch_type {SEARCHES[-1]}", "-ksp_monitor"])
def test_so_do_those_under_a_minimising_search_or_a_ksp_monitor(habit):
    assert not list(faults(SEEDS[:42], habit))


@pytest.mark.parametrize("name", WITHOUT)
def test_those_runs_need_each_test_of_the_basin(name, monkeypatch):
    monkeypatch.setattr(*WITHOUT[name])
    assert next(faults(SEEDS), None)


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_newton_gets_far_enough_in_them_to_be_a_judge(seed):
    runs = (run(each, "newtonls")[0] for each in SEEDS[seed :: len(FAMILIES)][:6])
    assert max(map(len, runs)) >= 8


def test_an_exception_at_a_shortcut_leaves_the_last_iterate_in_x():
    model = Reaction(8)
    program = Program(model, f"{LU} -snes_nlkrylov_costs 1,50,50,1")
    for _ in range(4):
        program.solve()
        model.root = 1.02 * model.root
    start = program.x

    def refuse():
        assert (program.assemblies[-1] != start).any()
        raise KeyError("at a shortcut")

    program.after_assembly = refuse
    with raises(KeyError, "at a shortcut"):
        program.solve()
    assert (program.x == start).all()
