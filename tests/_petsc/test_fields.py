"""The fields that are found by watching PETSc's accessors, against those accessors."""

import ctypes

import pytest
from models import Int, Real, call, get
from petsc4py import PETSc
from support import keep

from snes_nlkrylov._petsc.fields import Scratch
from snes_nlkrylov._petsc.layout import Layout, layout


@pytest.mark.parametrize(
    ("field", "getter", "kind"),
    [
        ("linear_iterations", "SNESGetLinearSolveIterations", Int),
        ("linear_failures", "SNESGetLinearSolveFailures", Int),
        ("step_failures", "SNESGetNonlinearStepFailures", Int),
        ("solution_norm", "SNESGetSolutionNorm", Real),
        ("update_norm", "SNESGetUpdateNorm", Real),
    ],
)
def test_what_is_written_shows_through_the_getter(field, getter, kind):
    snes = keep(PETSc.SNES().create(PETSc.COMM_SELF))
    getattr(layout(), field).write(snes, 7)
    assert get(getter, kind, snes) == 7


def test_what_is_set_can_be_read():
    snes = keep(PETSc.SNES().create(PETSc.COMM_SELF))
    assert layout().update_hook.read(snes) is None
    call("SNESSetUpdate", snes, ctypes.c_void_p(4096))
    assert layout().update_hook.read(snes) == 4096


def test_the_search_does_not_depend_on_where_objects_lie():
    def offsets(found):
        fields = (
            f for v in vars(found).values() for f in (v if isinstance(v, (list, tuple)) else [v])
        )
        return [getattr(field, "_offset", None) for field in fields]

    ballast = []
    for _ in range(100):
        ballast.append(PETSc.Vec().createSeq(3, comm=PETSc.COMM_SELF))
        assert offsets(Layout()) == offsets(layout())


def test_a_field_that_is_not_there_is_refused_by_name():
    scratch = Scratch(PETSc.SNES)
    with pytest.raises(RuntimeError, match="SNESGetMaxNonlinearStepFailures"):
        scratch.behind_getter("SNESGetMaxNonlinearStepFailures", Int)
    scratch.obj.destroy()
