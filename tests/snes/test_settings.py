"""Keywords, options and helpers: bad input is refused by name, and the docs list what exists."""

import re

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from problems.hard_starts import SmallSystem
from support import ROOT, assert_root, cubic, keep, raises, solve, solve_with

import snes_nlkrylov
from snes_nlkrylov import GCRO, Orthomin, as_mat, as_vec, use_complex_step
from snes_nlkrylov.endings import Ending
from snes_nlkrylov.snes.settings import TABLE, Settings

pytestmark = pytest.mark.mpi

BAD_VALUES = [
    ("m", 0, "an integer of at least 1"),
    ("m", 2.5, "an integer of at least 1"),
    ("k", -3, "an integer of at least 1"),
    ("k", "many", "an integer of at least 1"),
    ("preset", "fast", "default or paper"),
    ("update", "cubic", "nonlinear, linear or adaptive"),
    ("theta", 0, "a number above 0"),
    ("restart_tol", np.nan, "a number above 0"),
    ("recycle", "maybe", "true or false"),
]


@pytest.mark.parametrize(("name", "value", "takes"), BAD_VALUES)
def test_bad_value(name, value, takes):
    message = f"-snes_nlkrylov_{name} (keyword {name}) takes {takes}"
    with raises(ValueError, message):
        GCRO(**{name: value})
    with raises(ValueError, message):
        solve(cubic()[0], f"-snes_nlkrylov_{name} {value}")


def test_unknown_keyword():
    with raises(TypeError, "unknown keyword 'window'"):
        GCRO(window=3)


def test_combinations_that_make_no_sense():
    with raises(ValueError, "only nonlinear"):
        Orthomin(update="linear")
    with raises(ValueError, "GMRESR only"):
        solve(cubic()[0], "-nlkrylov_ksp_type minres", "LGMRES")


def test_one_instance_serves_one_snes():
    solver = GCRO()
    solve(cubic()[0], method=solver)
    with raises(ValueError, "serves another SNES"):
        solve(cubic()[0], method=solver)


@pytest.mark.parametrize(
    ("text", "steps"), [("", 3), ("-snes_nlkrylov_m 5", 5), ("-nlkrylov_ksp_max_it 2", 2)]
)
def test_option_beats_keyword(text, steps):
    result = solve(Bratu(16), f"{text} -snes_max_it 4", GCRO(m=3, preset="paper"))
    assert list(result.snes.getConvergenceHistory()[1]) == [0] + 4 * [steps]


def test_options_reference_matches_the_table():
    rows = re.findall(
        r"^\| `-snes_nlkrylov_(\w+)` \|(.*)\|$", (ROOT / "docs/options.md").read_text(), re.M
    )
    presets = [Settings.resolve({"preset": preset}) for preset in ("default", "paper")]
    assert {name: [cell.strip() for cell in cells.split("|")] for name, cells in rows} == {
        name: [setting.takes, *(preset.text(name) for preset in presets), setting.meaning]
        for name, setting in TABLE.items()
    }


def test_every_reason_is_documented():
    text = (ROOT / "docs/reasons.md").read_text()
    names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items()}
    assert all(f"`{names[ending.reason]}`" in text for ending in Ending)


def test_public_names():
    methods = {"GCR", "GMRESR", "GCRO", "LGMRES", "Orthomin", "LinearGCRO"}
    helpers = {"as_mat", "as_vec", "install", "use_complex_step"}
    assert set(snes_nlkrylov.__all__) == methods | helpers


def test_matrix_and_vector_share_memory_and_norm():
    X = PETSc.Mat().createDense((7, 3))
    X.setUp()
    X.setRandom()
    X.assemble()
    x = as_vec(X)
    assert x.norm() == pytest.approx(X.norm(PETSc.NormType.FROBENIUS))
    before = X.getDenseArray().copy()
    with as_mat(x, 3) as view:
        view.scale(2)
    np.testing.assert_array_equal(X.getDenseArray(), 2 * before)
    assert x.norm() == pytest.approx(np.sqrt(X.comm.tompi4py().allreduce(4 * (before**2).sum())))
    with raises(ValueError, "multiple of columns=4"), as_mat(x, 4):
        pass
    with raises(ValueError, "takes a dense Mat"):
        as_vec(PETSc.Mat().createAIJ(3))


def test_complex_step_is_exact_to_rounding():
    problem = SmallSystem(lambda x: np.exp(x) - 2, np.linspace(-1, 3, 9))
    snes, x = keep(problem.create_snes()), problem.start()
    snes.setType("python")
    snes.setPythonContext(GCRO())
    J, image = use_complex_step(snes, problem.function), x.duplicate()
    snes.computeJacobian(x, J)
    J.mult(x, image)
    np.testing.assert_allclose(image.array_r, np.exp(x.array_r) * x.array_r, rtol=1e-15)
    assert_root(solve_with(snes, problem), np.log(2))


def test_complex_step_refuses_a_residual_that_drops_the_imaginary_part():
    with raises(TypeError, "keeps its argument complex"):
        solve(cubic()[0], prepare=lambda snes: use_complex_step(snes, np.abs))


@pytest.mark.parametrize(
    ("name", "value"),
    [("level", "LINEAR"), ("preset", "Paper"), ("recycle", "Auto"), ("costs", "MEASURE")],
)
def test_values_are_read_in_any_case(name, value):
    assert TABLE[name].validate(value) == TABLE[name].validate(value.lower())
    assert solve(cubic()[0], f"-snes_nlkrylov_{name} {value}").reason > 0
