"""With the typical sizes of the fields, given or found, each unknown is right to its own size."""

import numpy as np
import pytest
from models import ILU, LU, Program, fill, whole
from petsc4py import PETSc
from scipy import sparse
from support import Reason, every_method, raises

from snes_nlkrylov import GCRO

pytestmark = pytest.mark.mpi

POINTS = 24
PRESSURE_AND_CONCENTRATION = 1e7, 1e-9
GIVEN, AUTO = "-snes_nlkrylov_scale 1e7,1e-9", "-snes_nlkrylov_scale auto"
given_or_auto = pytest.mark.parametrize("scale", [GIVEN, AUTO], ids=["given", "auto"])
both_row_units = pytest.mark.parametrize("rows", ["unit", "field"])


class Fields:
    """Interlaced fields on a line that diffuse, react and drive each other.

    In u = x/sizes the system is monotone and of order one. The rows are of order one too, or
    have the units of their field.
    """

    def __init__(self, sizes=PRESSURE_AND_CONCENTRATION, rows="unit"):
        fields, y = len(sizes), np.linspace(0, 1, POINTS)
        self.sizes = np.tile(sizes, POINTS)
        self.rows = self.sizes if rows == "field" else np.ones(len(self.sizes))
        line = sparse.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (POINTS, POINTS))
        coupling = 0.4 * (np.eye(fields, k=1) - np.eye(fields, k=-1))
        self.A = sparse.kronsum(coupling, line, "csr")
        self.shape = (1 + 0.4 * np.sin(np.outer(y, 3 + 2 * np.arange(fields)))).ravel()
        self.root, self.start, self.force = self.sizes * self.shape, 2 * self.sizes, 0.0

    def f(self, x):
        u = x / self.sizes
        return self.rows * (self.A @ (u - self.shape) + u**3 - self.shape**3 + self.force)

    def jacobian(self, x):
        J = self.A + sparse.diags(3 * (x / self.sizes) ** 2)
        return sparse.diags(self.rows) @ J @ sparse.diags(1 / self.sizes)


def matrix_free(model, text="", method="GCRO", **layout):
    layout = layout or {"block": len(model.sizes) // POINTS}
    return Program(model, f"-snes_rtol 1e-10 {text}", method, assembled=False, **layout)


def assert_each_right(program):
    assert program.reason > 0
    model = program.model
    np.testing.assert_allclose(program.x / model.sizes, model.root / model.sizes, atol=1e-6, rtol=0)


@both_row_units
@given_or_auto
@pytest.mark.parametrize("fields_from", ["block size", "dm"])
def test_pressure_and_concentration(fields_from, scale, rows):
    layout = {"dm": PETSc.DMDA().create([POINTS], dof=2)} if fields_from == "dm" else {}
    assert_each_right(matrix_free(Fields(rows=rows), scale, **layout).solve())


@both_row_units
def test_auto_needs_no_block_size(rows):
    assert_each_right(matrix_free(Fields(rows=rows), AUTO, block=1).solve())


def test_fields_of_a_dm_that_are_not_interlaced():
    """A composite DM stores each rank's part of one field, and then of the next."""
    dm, parts = PETSc.DMComposite().create(), [PETSc.DMDA().create([n]) for n in (30, 18)]
    dm.addDM(*parts)
    dm.setUp()
    counts = [last - first for part in parts for first, last in part.getRanges()]
    sizes = dm.createGlobalVec()
    sizes.array[:] = np.repeat(PRESSURE_AND_CONCENTRATION, counts)
    model = Fields()
    model.sizes = whole(sizes)
    model.root, model.start = model.sizes * model.shape, 2 * model.sizes
    assert_each_right(matrix_free(model, GIVEN, dm=dm).solve())


@every_method
def test_every_method(method):
    assert_each_right(matrix_free(Fields(), GIVEN, method).solve())


@both_row_units
@given_or_auto
@pytest.mark.parametrize("text", [LU, ILU], ids=["lu", "ilu"])
def test_assembled_jacobian(text, scale, rows):
    # PETSc takes a pivot below a fixed size for zero, whatever the units.
    pivots = " ".join(f"-{p}pc_factor_zeropivot 1e-40" for p in ("", "sub_", "redundant_"))
    text = f"{text} {scale} {pivots} -snes_rtol 1e-10"
    assert_each_right(Program(Fields(rows=rows), text, block=2).solve())


@pytest.mark.parametrize("kind", ["list", "tuple", "array", "auto", "vec"])
def test_keyword(kind):
    model, sizes = Fields(), PRESSURE_AND_CONCENTRATION
    vec = fill(PETSc.Vec().createMPI(2 * POINTS, bsize=2), model.sizes)
    scale = {"list": list(sizes), "tuple": sizes, "array": np.array(sizes), "vec": vec}
    assert_each_right(matrix_free(model, "", GCRO(scale=scale.get(kind, kind))).solve())
    np.testing.assert_array_equal(whole(vec), model.sizes)


def test_vec_gives_each_unknown_a_size_of_its_own():
    model = Fields()
    model.sizes = 10 ** np.random.default_rng(0).uniform(-9, 9, 2 * POINTS)
    model.root, model.start = model.sizes * model.shape, 2 * model.sizes
    scale = fill(PETSc.Vec().createMPI(2 * POINTS), model.sizes)
    assert_each_right(matrix_free(model, "", GCRO(scale=scale), block=1).solve())


@both_row_units
@pytest.mark.parametrize("seed", range(8))
def test_units_change_neither_the_root_nor_the_work(seed, rows):
    def evaluations(sizes):
        text = "-snes_nlkrylov_scale " + ",".join(f"{size:.17g}" for size in sizes)
        program = matrix_free(Fields(sizes, rows), text).solve()
        assert_each_right(program)
        return len(program.residuals)

    random = np.random.default_rng(seed)
    sizes = 10 ** random.uniform(-9, 9, random.integers(2, 5))
    assert evaluations(sizes) == pytest.approx(evaluations(np.ones(len(sizes))), rel=0.2)


@pytest.mark.parametrize(
    "sizes, scale, zero",
    [
        (PRESSURE_AND_CONCENTRATION, GIVEN, [0]),
        (PRESSURE_AND_CONCENTRATION, GIVEN, [1]),
        (PRESSURE_AND_CONCENTRATION, GIVEN, [0, 1]),
        ((1e7, 1.0), AUTO, [1]),
        ((1.0, 1e-9), AUTO, [0]),
        ((1.0, 1.0), AUTO, [0, 1]),
        (PRESSURE_AND_CONCENTRATION, AUTO, [1]),
    ],
)
def test_field_that_starts_at_zero(sizes, scale, zero):
    model = Fields(sizes)
    model.start.reshape(POINTS, 2)[:, zero] = 0
    assert_each_right(matrix_free(model, scale).solve())


@given_or_auto
def test_field_that_ends_at_zero(scale):
    model = Fields()
    model.shape[1::2] = model.root[1::2] = 0
    assert_each_right(matrix_free(model, scale).solve())


@given_or_auto
def test_bounds(scale):
    model = Fields()
    free, model.shape = model.shape, np.clip(model.shape, 0.8, 1.3)
    model.root, model.force = model.sizes * model.shape, model.shape - free
    lower, upper = 0.8 * model.sizes, 1.3 * model.sizes
    program = matrix_free(model, scale)
    program.snes.setVariableBounds(program.vector(lower), program.vector(upper))
    assert_each_right(program.solve())
    points = np.array([*program.residuals, program.x])
    assert np.all((lower <= points) & (points <= upper))


@both_row_units
@given_or_auto
def test_reports_are_in_the_units_of_the_user(scale, rows):
    model, reported, true = Fields(rows=rows), [], []
    program = matrix_free(model, scale)

    def monitor(snes, iteration, norm):
        reported.append(norm)
        true.append(np.linalg.norm(model.f(whole(snes.getSolution()))))

    program.snes.setMonitor(monitor)
    assert_each_right(program.solve())
    assert reported == pytest.approx(true, rel=1e-9, abs=0)
    assert reported == list(program.snes.getConvergenceHistory()[0])
    np.testing.assert_array_equal(whole(program.snes.getFunction()[0]), model.f(program.x))


@given_or_auto
def test_atol_is_in_the_units_of_the_user(scale):
    model = Fields(rows="field")
    program = matrix_free(model, f"{scale} -snes_rtol 0 -snes_atol 10").solve()
    assert program.reason == Reason.CONVERGED_FNORM_ABS
    # The pressure rows start near 1e8. A balanced norm would start below 100.
    assert 1e-6 < np.linalg.norm(model.f(program.x)) < 10


@pytest.mark.parametrize("value", ["1,2,3", "1e7,0", "1e7,-1", "1e7,nan", "1e7,inf", "large"])
def test_bad_option(value):
    with raises(ValueError, "snes_nlkrylov_scale"):
        matrix_free(Fields(), f"-snes_nlkrylov_scale {value}").solve()


@pytest.mark.parametrize("value", [[1, 2, 3], [], [1, 0], [1, -1], [1, np.nan], "large"], ids=str)
def test_bad_keyword(value):
    with raises(ValueError, "snes_nlkrylov_scale"):
        matrix_free(Fields(), "", GCRO(scale=value)).solve()


@pytest.mark.parametrize("extra, last", [(2, 1.0), (0, 0.0), (0, -1.0), (0, np.nan)])
def test_bad_vec_is_an_error_on_every_rank(extra, last):
    size = 2 * POINTS + extra
    scale = fill(PETSc.Vec().createMPI(size, bsize=2), np.r_[np.ones(size - 1), last])
    with raises(ValueError, "snes_nlkrylov_scale"):
        matrix_free(Fields(), "", GCRO(scale=scale)).solve()


@pytest.mark.parametrize("sizes, named", [(PRESSURE_AND_CONCENTRATION, True), ((1.0, 2.0), False)])
def test_failure_names_the_option_where_sizes_are_far_apart(sizes, named):
    model = Fields(sizes)
    # Without a root the solve fails however good the solver is.
    model.f = lambda x: (x / model.sizes) ** 2 + 1
    program = matrix_free(model, "-snes_max_it 1").solve()
    assert program.reason < 0
    assert ("-snes_nlkrylov_scale" in program.solver.explain()) == named
