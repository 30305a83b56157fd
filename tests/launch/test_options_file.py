"""`nlkrylov run --options` and `install(options=...)`, on solvers that are set in code."""

import pytest
from petsc4py import PETSc
from support import ROOT
from test_launch import RUN, TWO_RANKS, execute, our_lines, program, reported

STATE = """
def state(heat):
    snes, ksp = heat.march(6).snes, heat.snes.getKSP()
    return {"norm": heat.u.norm(), "jacobians": heat.jacobians, "ksp": ksp.getType(),
            "pc": ksp.getPC().getType(), "rtol": snes.rtol, "reason": snes.reason}
"""


def with_file(folder, text):
    (path := folder / "the options").write_bytes(text.encode())
    return [*RUN, "--options", path]


@pytest.mark.parametrize("ranks", [[], TWO_RANKS], ids=["one rank", "two ranks"])
def test_they_beat_the_code_of_the_solver_with_their_prefix_alone(ranks, tmp_path):
    source = f"""{STATE}
PETSc.Options()["a_snes_rtol"], PETSc.Options()["a_ksp_type"] = 1e-2, "bcgs"
first = Heat("a_")
first.snes.setFromOptions()
first.snes.setTolerances(rtol=1e-9)
states = [state(first), state(Heat("b_"))]
first.snes.setFromOptions()
first.snes.setTolerances(rtol=1e-9)
other = PETSc.KSP().create()
other.setOptionsPrefix("a_")
other.setFromOptions()
report([*states, state(first)["ksp"], other.getType(), other.getPC().getType()])
"""
    text = (
        "# as an editor on Windows saves it\r\n\r\n-A_KSP_Type cg   # symmetric\r\n"
        "-a_pc_type bjacobi\r\n-a_sub_pc_type cholesky\r\n-a_snes_lag_jacobian -2\r\n"
    )
    command = *ranks, *program(tmp_path, source)
    newton = reported(*command)
    result = execute(*with_file(tmp_path, text), *command)
    a, b, later, *other = reported(*with_file(tmp_path, text), *command)
    assert (a["ksp"], a["pc"], a["jacobians"], a["rtol"]) == ("cg", "bjacobi", 1, 1e-9)
    assert a["norm"] == pytest.approx(newton[0]["norm"], rel=1e-7) and a["reason"] > 0
    assert b == newton[1] and later == "cg" and other == newton[3:]
    assert not our_lines(result.stderr)


def test_they_choose_our_class_and_settings_or_newton(tmp_path):
    source = f"""{STATE}
PETSc.Options()["a_snes_nlkrylov_final_jacobian"] = True
heats = [Heat(prefix) for prefix in ("a_", "b_", "firedrake_7_")]
states = list(map(state, heats))
heats[0].snes.view()
del PETSc.Options()["a_snes_nlkrylov_final_jacobian"]
report(states)
"""
    text = """
-snes_nlkrylov_level shortcuts
-a_snes_python_type snes_nlkrylov.LGMRES
-a_snes_nlkrylov_final_jacobian false
-b_snes_nlkrylov false
-b_ksp_type gmres
-firedrake_*_ksp_type richardson
"""
    command = program(tmp_path, source)
    newton, (a, b, c) = reported(*command)[0], reported(*with_file(tmp_path, text), *command)
    assert a["jacobians"] < 6 <= c["jacobians"] and c["ksp"] == "richardson"
    assert (b["jacobians"], b["ksp"]) == (newton["jacobians"], "gmres")
    result = execute(*with_file(tmp_path, text), *command)
    assert "served by snes_nlkrylov.LGMRES" in result.stdout and "took" not in result.stderr


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_another_package_takes_the_place_of_one_with_an_ordering_of_its_own(tmp_path):
    source = f"""{STATE}
heat = Heat()
heat.snes.getKSP().setOperators(heat.matrix)
PETSc.Options()["pc_factor_mat_solver_type"] = "mumps"
heat.snes.setFromOptions()
report([state(heat)["norm"], heat.snes.getKSP().getPC().getFactorSolverType()])
"""
    command = program(tmp_path, source)
    norm, package = reported(*with_file(tmp_path, "-pc_factor_mat_solver_type petsc"), *command)
    assert [pytest.approx(norm, rel=1e-7), "mumps"] == reported(*command) and package == "petsc"


def test_the_programs_own_reports_go_on(tmp_path):
    source = """
heat, options = Heat(), PETSc.Options()
for name in "snes_converged_reason", "ksp_converged_reason", "snes_monitor":
    options[name] = None
heat.snes.setFromOptions()
heat.march(2)
"""
    command = program(tmp_path, source)
    ours = execute(*with_file(tmp_path, "-snes_max_it 40"), *command)
    assert ours.stdout == execute(*command).stdout and "Linear solve converged" in ours.stdout


@pytest.mark.parametrize("ranks", [[], TWO_RANKS], ids=["one rank", "two ranks"])
def test_an_option_that_no_solver_took_is_named_once(ranks, tmp_path):
    launcher = with_file(tmp_path, "-snes_max_it 40\n-c_ksp_type cg\n-snes_lag 3\n-snes_type qn")
    result = execute(*launcher, *ranks, *program(tmp_path, "Heat().march(1)"))
    (line,) = our_lines(result.stderr)
    assert "no solver took -c_ksp_type, -snes_lag, -snes_type from" in line


def test_a_file_that_is_missing_or_holds_no_options_is_named(tmp_path):
    command = program(tmp_path, "Heat().march(1)")
    missing = execute(*RUN, "--options", "absent", *command, status=1).stderr
    assert "absent: No such file" in missing
    prose = execute(*with_file(tmp_path, "a lag of three\n"), *command, status=1).stderr
    assert "the options: PETSc cannot read it" in prose


def test_install_takes_a_file_and_raises_on_every_rank(tmp_path):
    (tmp_path / "lag").write_text("-snes_lag_jacobian -2\n")
    source = f"""{STATE}
import pathlib, snes_nlkrylov
try:
    snes_nlkrylov.install(options="absent")
except ValueError as error:
    errors = PETSc.COMM_WORLD.tompi4py().allgather(str(error))
snes_nlkrylov.install(options=pathlib.Path("lag"))
report([errors, state(Heat())["jacobians"]])
"""
    errors, jacobians = reported(*TWO_RANKS, *program(tmp_path, source), cwd=tmp_path)
    assert jacobians == 1 and ["absent: No such file" in error for error in errors] == [True] * 2


def test_a_c_program(build, tmp_path):
    command = build(ROOT / "examples/bratu.c"), "-ksp_type", "bcgs", "-snes_view"
    output = execute(*with_file(tmp_path, "-ksp_type cg\n-pc_type icc"), *command).stdout
    assert "type: cg" in output and "type: icc" in output
    assert float(output.split("max u =")[1].split()[0]) == pytest.approx(0.0378855998710, 1e-7)
