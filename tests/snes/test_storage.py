"""The work vectors and matrices are those that docs/architecture.md states."""

import gc
import re

import pytest
from models import GAMG, ILU, LU, Program, Reaction, printed
from petsc4py import PETSc
from support import METHODS, ROOT, every_method

pytestmark = pytest.mark.mpi

#: Each has a word of its column's heading, and its options.
PCS = {
    "matrix-free": ("Matrix-free", "-snes_mf"),
    "none": ("none", "-pc_type none"),
    "ilu": ("Cheap", ILU),
    "gamg": ("Expensive", GAMG),
    "lu": ("Direct", LU),
}
#: The rows that add to a class's, with their options.
EXTRAS = {
    "with recycle true": "-snes_nlkrylov_recycle true",
    "with bounds": "",
    "with scale": "-snes_nlkrylov_scale 2",
}
SIZES = (5, 3), (8, 7)


def read_table():
    """{row: {column: formula}}, with a row for each class."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = re.search(r"^## Storage\n(?:[^|#\n].*\n|\n)*((?:\|.*\n)+)", page, re.MULTILINE)[1]
    lines = table.replace("`", "").splitlines()
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {name: dict(zip(head[1:], row[1:])) for row in rows for name in row[0].split(", ")}


def documented(rows, column, m, k):
    table, total = read_table(), 0
    for row in rows:
        (formula,) = (cell for heading, cell in table[row].items() if column in heading)
        formula = formula.replace("−", "-")
        assert re.fullmatch(r"[-+() \dmk]+", formula), formula
        total += eval(re.sub(r"(\d)([mk(])", r"\1*\2", formula), {"m": m, "k": k})
    return total


def assert_as_documented(capfd, method, pc, extras, m, k):
    column, text = PCS[pc]
    text += f" -snes_nlkrylov_m {m} -snes_nlkrylov_k {k} -snes_view "
    # There are more unknowns than m + k, which would otherwise be cut short.
    text += " ".join(EXTRAS[row] for row in extras)
    program = Program(Reaction(5), text, method, assembled=pc != "matrix-free")
    if any("bounds" in row for row in extras):
        program.snes.setVariableBounds(program.vector(-5), program.vector(5))
    # They are made as they are needed, and the shortcuts need theirs from the second solve.
    for _ in range(3):
        program.solve()
        program.model.root = 1.05 * program.model.root
    count = int(re.findall(r"work vectors: (\d+)", printed(capfd))[-1])
    most = documented([method, *extras], column, m, k)
    assert most / 2 < count <= most, (extras, m, k)


def test_every_row_is_measured():
    assert set(read_table()) == {*METHODS, "Orthomin", *EXTRAS}


@every_method
@pytest.mark.parametrize("pc", PCS)
def test_work_vectors_are_as_documented(method, pc, capfd):
    for extras in [[], *([row] for row in EXTRAS)]:
        for m, k in SIZES:
            assert_as_documented(capfd, method, pc, extras, m, k)


def assembled_matrices():
    matrices = (each for each in gc.get_objects() if isinstance(each, PETSc.Mat) and each.handle)
    return {matrix.handle for matrix in matrices if matrix.getType().endswith("aij")}


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("pc", ["ilu", "gamg", "lu"])
def test_there_is_one_more_matrix_for_gamg_and_one_for_bounds(pc, bounded):
    program = Program(Reaction(5), PCS[pc][1])
    if bounded:
        program.snes.setVariableBounds(program.vector(-5), program.vector(5))
    gc.collect()
    before = assembled_matrices()
    for _ in range(3):
        program.model.root = 1.01 * program.model.root
        program.solve()
    assert len(assembled_matrices() - before) == bounded + (pc == "gamg")
