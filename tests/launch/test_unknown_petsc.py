"""A PETSc that lacks something of ours: Newton under the launcher, and an error under our types."""

import json
import re

import pytest
from support import ROOT
from test_launch import (
    HEAT,
    NLKRYLOV,
    RUN,
    SHORTCUTS,
    TWO_RANKS,
    execute,
    our_lines,
    program,
    reported,
)

from snes_nlkrylov._petsc import ksp
from snes_nlkrylov._petsc.calls import has, needed_names

HIDE = """
import ctypes
class Without(ctypes.PyDLL):
    def __getitem__(self, name):
        if name == "{}":
            raise AttributeError(name)
        return super().__getitem__(name)
ctypes.PyDLL = Without
"""
#: This getter shows no field.
BLIND_GETTER = """
import ctypes
class Blind(ctypes.PyDLL):
    def __getitem__(self, name):
        return (lambda *_: 0) if name == "SNESGetUpdateNorm" else super().__getitem__(name)
ctypes.PyDLL = Blind
"""
NO_CAPSULE = """
import importlib.machinery as machinery
execute = machinery.ExtensionFileLoader.exec_module
def execute_and_drop(loader, module):
    execute(loader, module)
    getattr(module, "__pyx_capi__", {}).pop("PyPetscViewer_New", None)
machinery.ExtensionFileLoader.exec_module = execute_and_drop
"""
#: For each name that the message must hold, the code that takes it away.
FAULTS = {
    "SNESSetLagJacobian": HIDE.format("SNESSetLagJacobian"),
    "PetscCitationsList": HIDE.format("PetscCitationsList"),
    "SNESGetUpdateNorm": BLIND_GETTER,
    "PyPetscViewer_New": NO_CAPSULE,
}
SOLVE = "report(Heat().figures())"


def assert_one_line(errors, name):
    (line,) = our_lines(errors)
    assert "left to Newton" in line and "does not know PETSc" in line and name in line


@pytest.mark.parametrize("name", FAULTS)
def test_the_launcher_leaves_the_solves_to_newton(name, tmp_path):
    newton = reported(*TWO_RANKS, *program(tmp_path, SOLVE))
    command = program(tmp_path, SOLVE, base=FAULTS[name] + HEAT)
    result = execute(*RUN, *TWO_RANKS, *command, options=SHORTCUTS)
    assert json.loads(result.stdout.splitlines()[0]) == newton
    assert_one_line(result.stderr, name)


@pytest.mark.parametrize("name", FAULTS)
def test_so_does_install(name, tmp_path):
    source = """
newton = Heat().figures()
from snes_nlkrylov import GCRO, install
install(level="shortcuts")
install("GCR")
assert Heat().figures() == newton
"""
    assert_one_line(execute(*program(tmp_path, source, base=FAULTS[name] + HEAT)).stderr, name)


@pytest.mark.parametrize("name", ["SNESSetLagJacobian", "SNESGetUpdateNorm"])
def test_a_compiled_program(name, build, tmp_path):
    # Python imports this after the launcher's own start-up file.
    (tmp_path / "sitecustomize.py").write_text(FAULTS[name])
    command = [*TWO_RANKS, build(ROOT / "examples/bratu.c"), "-snes_monitor"]
    result = execute(*RUN, *command, PYTHONPATH=str(tmp_path))
    assert result.stdout == execute(*command).stdout
    assert_one_line(result.stderr, name)


def test_compare_has_nothing_to_compare(tmp_path):
    command = program(tmp_path, SOLVE, base=BLIND_GETTER + HEAT)
    verdict = execute(*NLKRYLOV, "compare", *command).stdout.splitlines()[-1]
    assert verdict.startswith("nothing to compare") and "does not know PETSc" in verdict


@pytest.mark.parametrize("name", ["SNESSetLagJacobian", "SNESGetUpdateNorm"])
@pytest.mark.parametrize("kind, ours", [("snes", "GCRO"), ("ksp", "LinearGCRO")])
def test_our_types_say_what_to_do(name, kind, ours, tmp_path):
    source = "heat = Heat()\nheat.snes.setFromOptions()\nheat.march()"
    command = program(tmp_path, source, base=FAULTS[name] + HEAT)
    options = f"-{kind}_type python -{kind}_python_type snes_nlkrylov.{ours}"
    errors = execute(*command, options=options, status=1).stderr
    assert errors.count("Upgrade snes_nlkrylov") == 1 and name in errors


def test_every_name_in_the_source_is_checked_or_optional():
    text = "".join(path.read_text() for path in (ROOT / "snes_nlkrylov/_petsc").glob("*.py"))
    used = set(re.findall(r'"([A-Z]\w+)"', text) + re.findall(r"library\.(\w+)", text))
    optional = set(re.findall(r'has\("(\w+)"\)', text))
    optional |= set(ksp._FLAGS)
    # These belong to PETSc's older logging, which a newer one may still have.
    optional |= {"PetscLogPLB", "PetscLogPLE", "PetscLogSet"}
    assert set(filter(has, used)) - optional - set(needed_names()) == set()
