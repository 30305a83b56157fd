"""A process's whole life: its exit, an exception on one rank, its memory and its reductions."""

import re

import pytest
from support import SHORTCUTS, flags, python, script

NEVER_DESTROYS = """
import sys
from problems.hard_starts import SmallSystem
from snes_nlkrylov import GCRO, use_complex_step

solvers = []
for complex_step in False, True:
    problem = SmallSystem(lambda x: x**3 - 8, [1.0, 3.0, 4.0])
    snes = problem.create_snes()
    snes.setType("python")
    snes.setPythonContext(GCRO())
    if complex_step:
        use_complex_step(snes, problem.function)
    snes.solve(None, problem.start())
    snes.setAttr("cycle", snes)
    solvers.append(snes)
print("reasons", *(snes.getConvergedReason() > 0 for snes in solvers))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_script_that_never_destroys_exits_with_0(ranks, tmp_path):
    assert "reasons True True" in script(ranks, tmp_path, NEVER_DESTROYS)


RAISES_IN_AN_INNER_SOLVE = """
from problems.bratu import Bratu
from snes_nlkrylov import GCRO

class Faulty(Bratu):
    def residual(self, x, f):
        if self.evaluations == 3:
            raise KeyError("in a product")
        super().residual(x, f)

problem = Faulty(16)
snes = problem.create_snes()
snes.setType("python")
snes.setPythonContext(GCRO())
snes.solve(None, problem.start())
"""


def test_uncaught_exception_ends_a_script_without_a_crash(tmp_path):
    output = script(1, tmp_path, RAISES_IN_AN_INNER_SOLVE, status=1)
    assert "KeyError: 'in a product'" in output
    assert "SEGV" not in output


ONE_RANK_RAISES = """
import sys
from problems.bratu import Bratu
from problems.runner import run

class Faulty(Bratu):
    def residual(self, x, f):
        if self.comm.rank == 1 and self.evaluations == int(sys.argv[1]):
            raise KeyError("on one rank only")
        super().residual(x, f)

run(Faulty(16), "snes_nlkrylov.GCRO")
"""


@pytest.mark.parametrize("call", ["1", "3"])
def test_exception_on_one_rank_aborts_all(call, tmp_path):
    assert "KeyError: 'on one rank only'" in script(2, tmp_path, ONE_RANK_RAISES, call, status=None)


COLLECTS_AT_EVERY_CALL = """
import gc, sys
from problems.bratu import Bratu
from snes_nlkrylov import GCRO

problem = Bratu(6)
snes, x = problem.create_snes(), problem.start()
gc.freeze()  # so that a collection is quick
sys.setprofile(lambda frame, event, argument: event == "call" and gc.collect())
snes.setType("python")
snes.setPythonContext(GCRO())
snes.solve(None, x)
sys.setprofile(None)
print("converged", snes.getConvergedReason() > 0)
"""


def test_first_solve_survives_a_garbage_collection_at_any_call(tmp_path):
    assert "converged True" in script(1, tmp_path, COLLECTS_AT_EVERY_CALL)


MANY_SOLVES = """
import gc, sys
import numpy as np
from problems import PETSc
from snes_nlkrylov import GCRO

def residual(snes, x, f):
    f.array[:] = x.array_r**2 - 4

def create():
    snes = PETSc.SNES().createPython(GCRO(m=4, k=3, recycle=True))
    snes.setFunction(residual, f)
    snes.setTolerances(rtol=1e-3)
    return snes

def resident():
    gc.collect()
    return int(open("/proc/self/statm").read().split()[1]) * 4096

x = PETSc.Vec().createMPI(200)
f, snes = x.duplicate(), None
for count in range(int(sys.argv[2])):
    if snes and sys.argv[1] == "fresh":
        snes.destroy()
    snes = snes or create()
    x.array[:] = np.linspace(2.1, 2.2, x.getLocalSize())
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    # The allocators' pools take some 500 solves to fill.
    if count in (0, 1000):
        warm = resident()
PETSc.Sys.Print("growth", PETSc.COMM_WORLD.tompi4py().allreduce(resident() - warm))
PETSc.Log.view()
"""


def object_counts(log):
    """Creations and destructions by class."""
    rows = re.findall(r"^ *([A-Za-z][\w ]*?) +(\d+) +(\d+)(?: +\d+ +[\d.]+)?$", log, re.M)
    return {name: (int(created), int(destroyed)) for name, created, destroyed in rows}


@pytest.mark.parametrize("solver", ["reused", "fresh"])
def test_memory_and_objects_stay_flat_over_2000_solves(solver, tmp_path):
    few, many = (
        script(2, tmp_path, MANY_SOLVES, solver, f"{count} -log_view :/dev/null")
        for count in (5, 3000)
    )
    alive = [{k: a - b for k, (a, b) in object_counts(log).items()} for log in (few, many)]
    assert alive[0]["Vector"] > 0
    assert alive[0] == alive[1]
    assert int(re.search(r"growth (-?\d+)", many)[1]) < 2**20


#: Under this PC the inner solves are ours from the first. With no level, one solve keeps its KSP.
ASSEMBLED = f"-jacobian assembled -pc_type composite -pc_composite_pcs sor {SHORTCUTS}"


def solve_log(text, status=None):
    output = python(2, f"examples/bratu.py -n 64 -snes_view -log_view {text}", status=status)
    row = re.search(r"^NLKrylovInner .*", output, re.M)[0].split()
    return output, float(row[9]), int(re.search(r"(\d+) inner steps,", output)[1])


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("", 2),
        ("-jacobian assembled -pc_type sor -pc_sor_local_forward", 1),
        (f"{flags('GMRESR')} -jacobian exact", 1),
    ],
)
def test_reductions_per_inner_step(text, limit):
    """Each inner solve also takes a few to start, so two lengths give the cost of a step."""
    fixed = f"{text} -snes_nlkrylov_preset paper -snes_max_it 3 -snes_nlkrylov_m"
    (_, few, short), (_, many, long) = (solve_log(f"{fixed} {m}") for m in (5, 15))
    assert 1 <= (many - few) / (long - short) <= limit


@pytest.mark.parametrize("text", ["-snes_nlkrylov_recycle", f"{ASSEMBLED} -snes_rtol 0"])
def test_vectors_are_made_before_the_loop(text):
    early, late = (solve_log(f"{text} -snes_atol {atol}", 0)[0] for atol in (1e-7, 1e-12))
    steps = [int(re.search(r"(\d+) inner steps,", log)[1]) for log in (early, late)]
    assert steps[0] < steps[1]
    # PETSc's MatGetRowMaxAbs makes two small vectors of its own for each new matrix.
    made = [
        object_counts(log)["Vector"][0] - 2 * int(re.search(r"(\d+) Jacobians,", log)[1])
        for log in (early, late)
    ]
    assert made[0] == made[1]


@pytest.mark.parametrize("text", ["", ASSEMBLED])
def test_reductions_of_a_whole_default_solve(text):
    """With the start of each inner solve. A step of PETSc's GMRES takes 2, and MatMFFD adds one."""
    _, reductions, steps = solve_log(text, 0)
    assert reductions / steps <= 2.5
