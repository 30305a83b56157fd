"""The runner of PETSc's tests: how it reads them, and what it lets pass."""

import shlex
import types

import pytest
from conformance import blocks, catalogue, report, verdicts
from conformance.runs import Runs
from conformance.verdicts import Verdict, excess_work
from conformance.ways import ways

SOURCE = r"""
int main(void) { label: return 0; }

/*TEST
  build:
    requires: !complex

  test:
    # args: -commented_out
    args: -a 1 \
      -view ascii:out.txt  # a remark

  testset:
    nsize: {{3 1}}
    args: -pc_type {{lu ilu}separate output}
    test:
      suffix : mesh
      args: -file ${wPETSC_DIR}/mesh -name "two words"
    test:
      requires: hypre, defined(PETSC_USE_LOG)
    test:
      requires: triangle

  testset:
    suffix: alone

  test:
    TODO: broken
  test:
    args: -snes_type ngmres
  test:
    args: -ts_type rk
TEST*/
"""
CONFIGURATION = "#define PETSC_HAVE_HYPRE 1\n#define PETSC_USE_LOG 1\n"


def test_a_test_inherits_from_its_set_and_the_build():
    first, mesh, hypre, _, alone, *_ = blocks.parse(SOURCE)
    assert first["args"].split() == ["-a", "1", "-view", "ascii:out.txt"]
    assert mesh["args"].startswith("-pc_type lu -file")
    assert hypre["requires"] == "!complex hypre, defined(PETSC_USE_LOG)"
    assert alone == {"requires": "!complex", "suffix": "alone"}


def test_a_file_without_a_block_has_no_tests():
    assert blocks.parse("test:\n  args: -a") == []


def test_cases_are_those_that_can_run_under_newton(tmp_path):
    source = tmp_path / "src/snes/tutorials/ex1.c"
    source.parent.mkdir(parents=True)
    source.write_text(SOURCE)
    cases = list(catalogue.cases_in(source, tmp_path, catalogue.features_of(CONFIGURATION)))
    assert [case.name for case in cases] == [f"snes_ex1-{s}" for s in (1, "mesh", 3, "alone")]
    assert [case.ranks for case in cases] == [1, 2, 2, 1]
    assert cases[1].arguments[2:] == ("-file", f"{tmp_path}/mesh", "-name", "two words")
    assert not list(catalogue.cases_in(source, tmp_path, {"complex"}))


def test_a_compiler_with_quadruple_precision_does_not_make_petsc_use_it():
    text = "#define PETSC_HAVE_REAL___FLOAT128 1\n#define PETSC_USE_REAL_DOUBLE 1\n"
    assert catalogue.features_of(text) & {"double", "__float128"} == {"double"}


def test_the_launcher_stands_after_mpiexec_and_names_no_type(tmp_path):
    (source := tmp_path / "ex1.c").write_text(SOURCE)
    case = catalogue.Case("snes_ex1-1", source, ("-a", "1"), 2, (), ())
    runs = Runs(types.SimpleNamespace(executable=lambda case: "ex1"), tmp_path)
    newton = types.SimpleNamespace(types=lambda kind: {"flow_": "newtonls", "other_": "ngmres"})
    by_type, by_run = (
        runs._command(case, way.launcher, verdicts.options_for(way, newton), 1)
        for way in ways("linear")
    )
    assert "-flow_snes_type python" in by_type and "-flow_snes_nlkrylov_level linear" in by_type
    assert "-other_" not in by_type
    launcher = shlex.join(ways("linear")[1].launcher)
    assert f"mpiexec -n 2 {launcher} ex1 -a 1 -snes_nlkrylov_level linear" in by_run
    assert "snes_type" not in by_run


@pytest.mark.parametrize(
    "ours, is_excess", [((4, 150), False), ((4, 151), True), ((2, 900), False), ((6, 100), False)]
)
def test_excess_work(ours, is_excess):
    kinds = "Jacobians", "PC applications"
    assert bool(excess_work(dict(zip(kinds, ours)), dict(zip(kinds, (4, 100))))) == is_excess


@pytest.mark.parametrize(
    "verdict, passes",
    [
        (Verdict("plain", ratios={"set-ups": 0.4}), True),
        (Verdict("plain", ratios={"set-ups": 1.0}), False),
        (Verdict("plain", differences=["more work"]), False),
        (Verdict("listed", differences=["more work"]), True),
        (Verdict("listed", faults=["a crash"]), False),
        (Verdict("plain", unfit="nothing was compared"), False),
    ],
)
def test_what_a_run_lets_pass(verdict, passes, monkeypatch):
    monkeypatch.setitem(report.EXPLAINED, "listed", "a reason")
    totals = report.Report()
    totals.add(verdict)
    assert totals.finish(limit_means=True) == passes
