"""`nlkrylov run` and `install()` on programs that name newtonls, or nothing at all."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, TIME_OUT

NLKRYLOV = [sys.executable, "-m", "snes_nlkrylov"]
RUN = [*NLKRYLOV, "run"]
TWO_RANKS = ["mpiexec", "-n", "2"]
SHORTCUTS = "-snes_nlkrylov_level shortcuts"

HEAT = '''
"""Backward Euler for u' = u'' - sinh u + g on a line, written for Newton."""
import json, sys
import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

class Heat:
    def __init__(self, prefix=None, n=300, comm=PETSc.COMM_WORLD):
        self.source, self.jacobians = 2.0, 0
        self.matrix = PETSc.Mat().createAIJ(n, nnz=(3, 2), comm=comm)
        for row in range(*self.matrix.getOwnershipRange()):
            for column in range(max(row - 1, 0), min(row + 2, n)):
                self.matrix[row, column] = 200.0 if row == column else -100.0
        self.matrix.assemble()
        self.u, self.old = self.matrix.createVecs()
        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix(prefix)
        self.snes.setFunction(self.residual, self.u.duplicate())
        self.snes.setJacobian(self.jacobian, self.matrix.copy())
        self.snes.getKSP().setType("preonly")
        self.snes.getKSP().getPC().setType("lu" if comm.size == 1 else "redundant")

    def residual(self, snes, u, f):
        self.matrix.mult(u, f)
        f.array[:] += 10 * (u.array_r - self.old.array_r) + np.sinh(u.array_r) - self.source

    def jacobian(self, snes, u, J, P):
        self.jacobians += 1
        slope = u.duplicate()
        slope.array[:] = 10 + np.cosh(u.array_r)
        self.matrix.copy(P)
        P.setDiagonal(slope, addv=True)

    def march(self, steps=10):
        for _ in range(steps):
            self.u.copy(self.old)
            self.snes.solve(None, self.u)
        return self

    def figures(self):
        before = factorisations()
        self.march()
        return [self.u.norm(), factorisations() - before, self.snes.getType(), self.snes.reason]

def factorisations():
    PETSc.Log.begin()
    return PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"]

def report(value):
    PETSc.Sys.Print(json.dumps(value))
'''


def execute(*command, status=0, options="", stdin="", cwd=ROOT, **variables):
    """This package must be the one under test in any folder."""
    path = [variables.pop("PYTHONPATH", ""), str(ROOT), os.environ.get("PYTHONPATH", "")]
    # os.environ lacks what MPI_Init has put into this process's real environment.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, path)), **variables}
    env |= {"PETSC_OPTIONS": options} if options else {}
    keywords = {"capture_output": True, "text": True, "timeout": TIME_OUT, "input": stdin}
    result = subprocess.run(list(map(str, command)), env=env, cwd=cwd, **keywords)
    assert status in (None, result.returncode), result.stdout + result.stderr
    return result


def program(folder, source, base=HEAT):
    path = folder / "a program.py"
    path.write_text(base + source)
    return [sys.executable, path]


def reported(*command, **keywords):
    return json.loads(execute(*command, **keywords).stdout.splitlines()[-1])


def our_lines(errors):
    """Some MPI libraries write warnings of their own."""
    return [line for line in errors.splitlines() if "nlkrylov" in line or "Error" in line]


def assert_served(ours, newton):
    assert ours[0] == pytest.approx(newton[0], rel=1e-7)
    assert ours[1] < newton[1] / 2
    assert ours[2] == newton[2] and ours[3] > 0


MANY_SOLVERS = """
def configured(prefix, **options):
    heat, database = Heat(prefix), PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    heat.snes.setFromOptions()
    for name in options:
        del database[name]
    return heat

def retyped():
    heat = Heat()
    for name in "newtonls", "ksponly", "newtonls":
        heat.snes.setType(name)
        heat.march(1)
    return heat

def bounded():
    heat = Heat()
    heat.snes.setType("vinewtonrsls")
    lower, upper = heat.u.duplicate(), heat.u.duplicate()
    lower.set(-1)
    upper.set(5)
    heat.snes.setVariableBounds(lower, upper)
    return heat

report({name: heat.figures() for name, heat in {
    "no options": Heat(),
    "prefix": configured("flow_", snes_type="newtonls"),
    "retyped": retyped(),
    "bounded": bounded(),
    "excepted": Heat("off_"),
    "excepted briefly": configured("brief_", snes_nlkrylov="false"),
    "own level": Heat("plain_"),
    "trust region": configured("region_", snes_type="newtontr"),
    "smoother": configured("outer_", snes_type="nrichardson", npc_snes_type="newtonls",
                           snes_linesearch_type="basic", npc_ksp_type="preonly",
                           npc_pc_type="redundant"),
}.items()})
"""


@pytest.mark.parametrize(
    "before, after",
    [([], []), (TWO_RANKS, []), ([], TWO_RANKS)],
    ids=["serial", "mpiexec before", "mpiexec after"],
)
def test_which_solvers_are_served(before, after, tmp_path):
    command = [*after, *program(tmp_path, MANY_SOLVERS)]
    options = f"{SHORTCUTS} -off_snes_nlkrylov false -plain_snes_nlkrylov_level plain"
    newton, ours = reported(*before, *command), reported(*before, *RUN, *command, options=options)
    for name in "no options", "prefix", "retyped":
        assert_served(ours.pop(name), newton.pop(name))
    bounded = ours.pop("bounded")
    assert bounded[0] == pytest.approx(newton.pop("bounded")[0], rel=1e-7)
    assert bounded[2] == "vinewtonrsls"
    assert ours == newton


def test_the_method_and_the_view(tmp_path):
    source = "heat = Heat('flow_').march(2)\nheat.snes.view()"
    command = program(tmp_path, source, base=f"import snes_nlkrylov\n{HEAT}")
    # PETSc has started before this program hands over its arguments.
    result = execute(*RUN, "--method", "LGMRES", *command, "-snes_nlkrylov_m", "7")
    assert "type: newtonls" in result.stdout and "LGMRES" in result.stdout
    assert "m=7" in result.stdout and "WARNING" not in result.stdout
    assert result.stderr == ""


def test_install_serves_new_solvers_and_those_that_are_there(tmp_path):
    source = """
newton, early = Heat().figures(), Heat()
early.snes.setFromOptions()
import snes_nlkrylov
try:
    snes_nlkrylov.install("GCROT")
except ValueError as error:
    assert "GCROT" in str(error)
    snes_nlkrylov.install(level="shortcuts")
    snes_nlkrylov.install()
report([newton, early.figures(), Heat().figures()])
"""
    newton, early, late = reported(*program(tmp_path, source))
    assert_served(early, newton)
    assert_served(late, newton)


ERRORS = """
class Trouble(Exception):
    pass

def caught(heat):
    try:
        heat.march()
    except BaseException as error:
        cause = error.__cause__ if isinstance(error, PETSc.Error) else None
        return [type(error).__name__, getattr(error, "ierr", None), type(cause).__name__]

def raising(error, kind="newtonls"):
    heat = Heat()
    heat.snes.setType(kind)
    def jacobian(*arguments):
        if heat.jacobians == 3:
            raise error
        heat.jacobian(*arguments)
    heat.snes.setJacobian(jacobian)
    return caught(heat)

def failing_ksp():
    heat = Heat("strict_")
    PETSc.Options().insertString(
        "-strict_ksp_type gmres -strict_pc_type none -strict_ksp_max_it 1 "
        "-strict_ksp_error_if_not_converged -strict_snes_error_if_not_converged"
    )
    heat.snes.setFromOptions()
    return caught(heat)

report([raising(Trouble()), raising(KeyboardInterrupt()), raising(Trouble(), "ksponly"),
        failing_ksp(), Heat().march().snes.reason > 0])
"""


@pytest.mark.parametrize("level", ["plain", "shortcuts"])
def test_errors_reach_the_caller_as_under_newton(level, tmp_path):
    command = program(tmp_path, ERRORS)
    newton = reported(*command)
    assert "Trouble" in newton[0] and newton[3][1] == 91
    assert reported(*RUN, *command, options=f"-snes_nlkrylov_level {level}") == newton


@pytest.mark.parametrize("option", ["-flow_snes_nlkrylov maybe", "-snes_nlkrylov_m 0"])
def test_a_bad_option_is_named(option, tmp_path):
    command = program(tmp_path, "heat = Heat('flow_')\nheat.snes.setFromOptions()\nheat.march()")
    assert option.split()[0] in execute(*RUN, *command, *option.split(), status=1).stderr


def test_the_package_with_no_class_is_an_error(tmp_path):
    command = program(tmp_path, "heat = Heat()\nheat.snes.setFromOptions()\nheat.march()")
    result = execute(
        *command, "-snes_type", "python", "-snes_python_type", "snes_nlkrylov", status=1
    )
    assert "GCR, GMRESR, GCRO, LGMRES, Orthomin" in result.stderr


@pytest.mark.parametrize(
    "source, cause",
    [
        ("heat = Heat()\nheat.snes.setType('ksponly')\nheat.march(1)", "type ksponly"),
        ("PETSc.Options()['a_snes_nlkrylov'] = 0\nHeat('a_').march(1)", "-a_snes_nlkrylov is"),
        ("Heat()", "no SNES solve"),
    ],
)
def test_the_cause_of_serving_nothing_is_given_once(source, cause, tmp_path):
    result = execute(*RUN, *TWO_RANKS, *program(tmp_path, source))
    assert result.stderr.count("no solve was served") == 1
    assert cause in result.stderr


def test_a_python_that_a_script_has_cut_off_runs_as_it_is(tmp_path):
    command = shlex.join(map(str, program(tmp_path, "report(Heat().figures())")))
    result = execute(*RUN, "sh", "-c", f"PYTHONPATH=${{PYTHONPATH#*:}} {command}")
    assert json.loads(result.stdout)[3] > 0
    assert "replaces PYTHONPATH" in result.stderr


def test_everything_passes_through_and_no_file_stays(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.mark = 'mine'")
    (temporary := tmp_path / "temporary").mkdir()
    source = """
import json, os, sitecustomize, sys
loaded = {"petsc4py", "mpi4py", "snes_nlkrylov"} & set(sys.modules)
print(json.dumps([sys.argv[1:], input(), sys.mark, sitecustomize.__file__, list(loaded)]))
assert os.environ["PETSC_OPTIONS"].endswith("-mine 'a b'")
sys.exit(9)
"""
    words = ["two words", "", "--method", "*", "--", "-h"]
    result = execute(
        *[*RUN, *program(tmp_path, source, base=""), *words],
        status=9,
        stdin="typed\n",
        options="-mine 'a b'",
        PYTHONPATH=str(tmp_path),
        TMPDIR=str(temporary),
    )
    site_file = str(tmp_path / "sitecustomize.py")
    assert json.loads(result.stdout) == [words, "typed", "mine", site_file, []]
    assert "does not use PETSc" in result.stderr
    assert not list(temporary.iterdir())


def test_signals_reach_the_program():
    for name in "TERM", "PIPE":
        execute(*RUN, "sh", "-c", f"kill -{name} $$", status=-getattr(signal, f"SIG{name}"))


def test_the_launcher_loads_neither_mpi_nor_petsc():
    imports = execute(sys.executable, "-X", "importtime", *RUN[1:], "true").stderr
    assert "snes_nlkrylov.launch.run" in imports
    assert not any(name in imports for name in ("mpi4py", "petsc4py.PETSc", "numpy"))


@pytest.mark.parametrize(
    "words, status, message",
    [
        (["./absent"], 127, "./absent: command not found"),
        (["examples/bratu.c"], 126, "not an executable file"),
        ([], 2, "needs a command"),
        (["--method", "GCRX", "true"], 2, "GCRX"),
        ([sys.executable, "-I", "-c", "pass"], 1, "python -I shuts the launcher out"),
    ],
)
def test_a_bad_command_is_named(words, status, message):
    errors = execute(*RUN, *words, status=status).stderr
    assert message in errors and "Traceback" not in errors


def logged(output, event):
    return int(next(line for line in output.splitlines() if line.startswith(event)).split()[1])


@pytest.mark.parametrize("source", ["bratu.c", "bratu_1d.F90"])
def test_compiled_programs(source, build):
    options = "-ksp_type preonly -pc_type redundant -snes_rtol 1e-9"
    options += " -log_view -snes_view -options_left -fp_trap"
    command = [build(ROOT / "examples" / source), *options.split()]
    newton = execute(*TWO_RANKS, *command).stdout
    result = execute(*RUN, *TWO_RANKS, *command, *SHORTCUTS.split())
    answers = ([x for x in out.splitlines() if "max u" in x] for out in (newton, result.stdout))
    (expected,), (answer,) = answers
    assert float(answer.split()[-1]) == pytest.approx(float(expected.split()[-1]), rel=1e-6)
    assert logged(result.stdout, "PCSetUp") < logged(newton, "PCSetUp")
    assert logged(result.stdout, "SNESSolve") == 1
    assert "type: newtonls" in result.stdout and "no unused options" in result.stdout
    assert result.stderr == ""


def test_a_compiled_program_under_a_python_driver_names_a_bad_option(build, tmp_path):
    source = "import subprocess, sys\nsys.exit(subprocess.call(sys.argv[1:]))"
    command = [*program(tmp_path, source, base=""), build(ROOT / "examples/bratu.c")]
    result = execute(*RUN, *command, "-snes_nlkrylov_m", "many", status=None)
    assert result.returncode and "-snes_nlkrylov_m (keyword m) takes" in result.stderr


STARTER = """
int PetscInitializeNoArguments(void);
int main(void) { return PetscInitializeNoArguments(); }
"""


def our_library():
    maps = Path("/proc/self/maps").read_text().splitlines()
    return Path(next(line.split()[-1] for line in maps if "/libpetsc" in line))


def test_another_petsc_is_refused_also_behind_a_script(build, tmp_path):
    build(ROOT / "examples/bratu.c")  # This skips the test where there is no compiler.
    ours, binary = our_library(), tmp_path / "starter"
    listing = subprocess.check_output(["objdump", "-p", ours], text=True)
    other = shutil.copy(ours, tmp_path / listing.partition("SONAME")[2].split()[0])
    paths = f"-Wl,--disable-new-dtags,--allow-shlib-undefined,-rpath,{tmp_path}:{ours.parent}"
    execute("cc", paths, "-o", binary, "-xc", "-", "-xnone", other, stdin=STARTER)
    for command in [*TWO_RANKS, binary], ["sh", "-c", f"exec {shlex.quote(str(binary))}"]:
        result = execute(*RUN, *command, status=1)
        assert str(other) in result.stderr and str(ours) in result.stderr


def test_a_static_petsc_is_refused(build, tmp_path):
    build(ROOT / "examples/bratu.c")
    source = STARTER + "int PetscInitializeNoArguments(void) { return 0; }"
    execute("cc", "-xc", "-", "-o", tmp_path / "whole", stdin=source)
    errors = execute(*RUN, tmp_path / "whole", status=1).stderr
    assert "statically" in errors and str(our_library()) in errors
