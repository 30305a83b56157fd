"""The examples as a user starts them. Each checks its answer, and exits with 1 if it is wrong."""

import importlib.util
import re
import sys

import numpy as np
import pytest
from petsc4py import PETSc
from support import METHODS, PAPER, flags, need, python, script


def figure(output, name):
    return float(re.search(rf"{name}[ =]+([-+.e\d]+)", output)[1])


def test_bratu_on_8_ranks():
    assert figure(python(8, "examples/bratu.py"), "max u") == pytest.approx(
        0.0378855998710, abs=1e-12
    )


def test_paper_in_brief_on_3_ranks():
    output = python(3, "examples/paper_in_brief.py")
    assert re.findall(r"(\d+) iterations", output) == ["468", "20", "14"]


def test_h_equation_on_8_ranks():
    output = python(8, "examples/h_equation.py")
    assert "100000 unknowns" in output
    assert figure(output, "mean h") == pytest.approx(2 / 0.99 * 0.9, abs=1e-10)


EVERY_METHOD = """
import sys
import numpy as np
from problems.bratu import Bratu
from problems.h_equation import HEquation
from support import METHODS, PAPER, WORLD, destroy_solvers, solve

results = {}
for method in METHODS:
    for preset in "", PAPER:
        for problem in Bratu(16, 3.0), HEquation(100, 0.9):
            result = solve(problem, preset + " -snes_rtol 1e-10", method, "exact")
            results[f"{method} {preset} {problem}"] = [result.reason, result.iterations, *result.x]
destroy_solvers()
if WORLD.rank == 0:
    np.savez(sys.argv[1], **results)
"""


def test_same_root_and_counts_on_1_2_3_and_8_ranks(tmp_path):
    for ranks in 1, 2, 3, 8:
        script(ranks, tmp_path, EVERY_METHOD, tmp_path / f"{ranks}.npz")
    serial = np.load(tmp_path / "1.npz")
    assert len(serial) == 4 * len(METHODS)
    for ranks in 2, 3, 8:
        for name, (reason, iterations, *x) in np.load(tmp_path / f"{ranks}.npz").items():
            assert reason > 0
            assert iterations == pytest.approx(serial[name][1], abs=1), name
            np.testing.assert_allclose(x, serial[name][2:], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "bratu.py -n 33 -jacobian assembled -pc_type mg -pc_mg_levels 3",
        "bratu.py -n 32 -jacobian assembled -pc_type mg -pc_mg_levels 3",
        "bratu.py -n 24 -snes_type newtonls",
        "bratu.py -n 16 -snes_type ngmres -snes_rtol 1e-9",
        f"h_equation.py -n 1000 -jacobian exact {PAPER} {flags('LGMRES')}",
        "h_equation.py -n 1000 -omega 1",
        "h_equation.py -n 1000 -snes_type anderson",
        "lennard_jones.py",
        "riccati.py -n 200 -p 20",
        "delay_eigenproblem.py -n 24",
        "kohn_sham.py -n 6 -normalisation orthonormal",
        "kohn_sham.py -n 6 -normalisation fixed",
        "singular_2d.py",
        "pdes.py -problem burgers -n 32",
        "pdes.py -problem conduction -n 24",
        "pdes.py -problem 3d -n 12",
        "custom_subroutine.py",
        "semi_implicit.py -n 32 -steps 8",
        "time_stepping.py -n 24 -snes_nlkrylov_recycle",
        "continuation.py -n 24 -steps 6 -snes_nlkrylov_recycle",
    ],
)
def test_example(command):
    assert re.search(r"check +passed", python(2, f"examples/{command}"))


@pytest.mark.parametrize("example", ["bratu.py -n 20", "h_equation.py -n 400"])
def test_viewer_and_plot(example, tmp_path):
    data, picture = tmp_path / "x.dat", tmp_path / "x.png"
    output = python(2, f"examples/{example} -view_solution binary:{data} -plot {picture}")
    x = PETSc.Vec().load(PETSc.Viewer().createBinary(str(data), "r"))
    name, value = ("max u", x.max()[1]) if "bratu" in example else ("mean h", x.sum() / 400)
    assert figure(output, name) == pytest.approx(value)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_failed_solve_gives_advice_and_status_1():
    output = python(2, "examples/bratu.py -n 16 -lambda 8 -snes_converged_reason", status=1)
    assert re.search(r"nlKrylov DIVERGED_\w+: .*try", output)


def test_monitors_view_log_and_citation():
    text = (
        "-snes_monitor -snes_converged_reason -snes_view -snes_nlkrylov_monitor -log_view "
        "-citations -nlkrylov_ksp_monitor -snes_nlkrylov_m 7 -snes_rtol 1e-8"
    )
    output = python(2, f"examples/bratu.py -n 16 {text}")
    iterations = int(figure(output, "  iterations"))
    assert output.count("SNES Function norm") == iterations + 1
    assert output.count("nlKrylov inner") == output.count("  0 KSP Residual norm") == iterations
    assert f"converged due to CONVERGED_FNORM_RELATIVE iterations {iterations}" in output
    for words in (
        "snes_nlkrylov.GCRO",
        "m=7",
        "NLKrylovInner",
        "NLKrylovOrthog",
        "A Unified Framework",
    ):
        assert words in output


def test_help_lists_the_options():
    output = python(1, "examples/bratu.py -n 8 -help")
    for name in "preset", "m", "k", "update", "theta", "restart_tol", "recycle", "monitor":
        assert f"-snes_nlkrylov_{name}: <" in output


def test_bad_option_ends_all_ranks():
    output = python(2, "examples/bratu.py -snes_nlkrylov_m 0", status=None)
    assert "-snes_nlkrylov_m (keyword m) takes an integer of at least 1" in output


DOLFINX = """
import numpy as np
from dolfinx_diffusion import GCRO, solve

for layout, pc in ("plain", "gamg"), ("blocked", "bjacobi"), ("nested", "fieldsplit"):
    ours, error = solve(layout, {**GCRO, "pc_type": pc, "snes_nlkrylov_m": 10}, 12)
    newton, _ = solve(layout, {"snes_type": "newtonls", "pc_type": pc}, 12)
    np.testing.assert_allclose(ours, newton, atol=1e-8)
    assert error < 1e-8
print("compared")
"""


def test_dolfinx_plain_blocked_and_nested(tmp_path):
    need(importlib.util.find_spec("dolfinx"), "dolfinx")
    assert "compared" in script(2, tmp_path, DOLFINX)
    assert "check passed" in python(2, "examples/dolfinx_diffusion.py nested")


def test_installation_check():
    output = python(2, "-m snes_nlkrylov")
    assert "2 rank(s): passed" in output
    assert (
        f"-python {sys.executable} -snes_type python -snes_python_type snes_nlkrylov.GCRO" in output
    )
