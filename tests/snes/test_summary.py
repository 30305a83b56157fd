"""The totals of a run agree with PETSc's log, and asking for them changes no result."""

import itertools
import types

import numpy as np
import pytest
from models import GAMG, JACOBI, LU, Program, Reaction, implicit_stepper, march
from petsc4py import PETSc
from support import WORLD, flags, keep, raises

from snes_nlkrylov.snes import summary

pytestmark = pytest.mark.mpi

EVENTS = "SNESFunctionEval", "SNESJacobianEval", "PCSetUp", "PCApply"
_prefixes = (f"run{number}_" for number in itertools.count())


@pytest.fixture(autouse=True)
def nothing_to_print_at_the_exit(monkeypatch):
    monkeypatch.setattr(summary, "_ledgers", {})


@pytest.fixture
def own_stage():
    """An error in an earlier test may have left an event open, and so uncounted, in its stage."""
    PETSc.Log.begin()
    with PETSc.Log.Stage("summary"):
        yield


def logged():
    PETSc.Log.begin()
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in EVENTS])


def counts(totals):
    calls = totals.residuals, totals.assemblies, totals.set_ups, totals.pc_applications
    return [call.count for call in calls]


def ramp(text, prefix=None, solves=4, prepare=lambda program: None):
    prefix = prefix or next(_prefixes)
    words = (f"-{prefix}{word[1:]}" if word[0] == "-" else word for word in text.split())
    program = Program(Reaction(10), method="newtonls")
    program.snes.setOptionsPrefix(prefix)
    level = f"-{prefix}snes_nlkrylov_level shortcuts"
    program.text = f"{flags(prefix=prefix)} {level} {' '.join(words)}"
    program.configure(program.text)
    prepare(program)
    for _ in range(solves):
        program.model.root = 1.05 * program.model.root
        program.solve().assert_solved(1e-5)
    return program


@pytest.mark.parametrize(
    "text", ["", "-snes_lag_jacobian 1", "-snes_mf_operator", "-snes_nlkrylov_level plain"]
)
def test_counts_are_those_of_the_log(text, own_stage):
    """The log also counts the set-ups of a PC's blocks, so this PC has none."""
    before = logged()
    totals = ramp(f"{JACOBI} {text} -snes_nlkrylov_summary").solver.totals
    assert counts(totals) == list(logged() - before)
    assert (totals.solves, totals.failures, totals.last_resorts) == (4, 0, 0)
    assert totals.newton_solves == 4 * ("plain" in text)
    assert 0 < totals.own_seconds < totals.seconds


class NestedPC:
    """Leaves the set-up of its parts to their first use, as Firedrake's PCs do."""

    set_ups = applications = 0

    def setUp(self, pc):
        self.set_ups += 1
        self.parts = [keep(PETSc.PC().create(pc.comm)) for _ in range(3)]
        for part in self.parts:
            part.setType("redundant")
            part.setOperators(pc.getOperators()[1].copy())

    def apply(self, pc, r, z):
        self.applications += 1
        for part in self.parts:
            part.apply(r, z)


def test_a_pc_made_of_others_counts_once():
    pc = NestedPC()
    totals = ramp("-snes_nlkrylov_summary", prepare=lambda p: p.use_pc(pc)).solver.totals
    assert counts(totals)[2:] == [pc.set_ups, pc.applications]
    calls = totals.residuals, totals.assemblies, totals.set_ups, totals.pc_applications
    assert sum(call.seconds for call in calls) + totals.own_seconds <= 1.000001 * totals.seconds


def test_seconds_go_to_one_kind_and_costs_leave_the_first_call_out():
    clock = types.SimpleNamespace(now=0.0)

    def spend(seconds, *events):
        with PETSc.Log.Event(events[0]):
            spend(seconds, *events[1:]) if events[1:] else setattr(
                clock, "now", clock.now + seconds
            )

    with (meter := summary.Meter(lambda: clock.now)).running():
        for compiling in 1000, 0, 0:
            spend(1 + compiling, "SNESFunctionEval")
            spend(2 + compiling, "SNESJacobianEval", "SNESFunctionEval")
            spend(3 + compiling, "PCSetUp", "PCApply")
            spend(4, "PCSetUpOnBlocks", "PCSetUp")
            spend(5, "PCApply", "PCSetUp")
    work, _, whole = meter.figures()
    assert [calls.count for calls in work] == [3, 3, 3, 3]
    assert sum(calls.seconds for calls in work) == whole
    assert tuple(meter.costs()) == (1, 2, 12, 0)


def test_an_interruption_in_the_meter_is_not_lost(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(summary.Meter, "end", interrupt)
    with pytest.raises(KeyboardInterrupt), summary.Meter().running():
        PETSc.Log.Event("PCApply").begin()
        PETSc.Log.Event("PCApply").end()


@pytest.mark.parametrize("text", [LU, GAMG])
def test_summary_changes_no_bit(text):
    plain, summed = ramp(text), ramp(f"{text} -snes_nlkrylov_summary")
    np.testing.assert_array_equal(plain.residuals, summed.residuals)
    assert plain.solver.totals is None


def test_solvers_with_one_prefix_share_their_totals():
    prefix = next(_prefixes)
    programs = [ramp(f"{LU} -snes_nlkrylov_summary", prefix, solves=1) for _ in range(3)]
    totals = programs[-1].solver.totals
    assert totals.solves == 3
    assert totals.assemblies.count == sum(len(program.assemblies) for program in programs)


def test_a_failure_is_counted_with_its_last_resort():
    program = ramp(f"{LU} -snes_nlkrylov_summary", solves=0)
    program.model.f = lambda u: u * u + 1
    program.model.jacobian = lambda u: np.diag(2 * u)
    assert program.solve(np.linspace(0.1, 0.2, 100)).reason < 0
    totals = program.solver.totals
    assert (totals.failures, totals.newton_solves, totals.last_resorts) == (1, 0, 1)


def test_time_steps_are_summed(own_stage):
    ts, u = implicit_stepper(Reaction(8), f"{JACOBI} -snes_nlkrylov_summary")
    ts.getSNES().setOptionsPrefix(next(_prefixes))
    before = logged()
    march(ts, u, np.full(5, 1e-2))
    totals = ts.getSNES().getPythonContext().totals
    assert totals.solves == 5
    assert counts(totals) == list(logged() - before)


@pytest.mark.parametrize("text", [LU, GAMG])
def test_measured_costs_are_shared_and_then_repeat_exactly(text):
    measured = ramp(f"{text} -snes_nlkrylov_costs measure")
    assert len(set(WORLD.tompi4py().allgather(len(measured.residuals)))) == 1
    costs = ",".join(map(str, WORLD.tompi4py().bcast(measured.solver.totals.costs)))
    first, second = (ramp(f"{text} -snes_nlkrylov_costs {costs}") for _ in range(2))
    np.testing.assert_array_equal(first.residuals, second.residuals)


def test_costs_decide_between_residuals_and_assemblies():
    free, costly = (ramp(f"{LU} -snes_nlkrylov_costs {c}") for c in ("1,50,50,1", "50,1,1,1"))
    assert len(free.assemblies) < len(costly.assemblies)
    assert len(free.residuals) > len(costly.residuals)


@pytest.mark.parametrize("value", ["1,2,3", "1,2,3,-1", "0,0,0,0", "1,2,nan,4", "guess"])
def test_bad_costs(value):
    with raises(ValueError, "snes_nlkrylov_costs"):
        ramp(f"-snes_nlkrylov_costs {value}")
