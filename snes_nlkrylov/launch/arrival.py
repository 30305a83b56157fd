"""Brings our solver into this process, or leaves the program to Newton and says why.

This module can be imported on any PETSc. `host` cannot.
"""

from __future__ import annotations

import functools
from types import ModuleType
from typing import Any

from petsc4py import PETSc

from .._petsc.calls import UnknownPetsc
from .._petsc.names import check_petsc
from .early import leave_to_newton
from .roll_call import all_are_present

_ABSENT_RANK = (
    "a rank lacks the launcher's environment; put nlkrylov run after mpiexec and its flags"
)


@functools.cache
def _host() -> ModuleType | None:
    """The module `host`, if this PETSc has all that we need."""
    try:
        check_petsc()
        from .._petsc import takeover
        from . import host

        takeover.prepare()
    except Exception as error:  # An unknown PETSc can fail in any way.
        if PETSc.COMM_WORLD.rank == 0:
            leave_to_newton(UnknownPetsc.shown_by(error).cause)
        return None
    return host


def install(method: str = "GCRO", **keywords: Any) -> None:
    """Serve every newtonls or vinewtonrsls SNES of this process, as `nlkrylov run` does.

    `method` names the class. The keywords are those of the classes, and options beat them.
    Another call changes them for later solvers.
    """
    if host := _host():
        host.install(method, **keywords)


def start_by_plan(plan: dict[str, Any], began: float, has_first_rank: bool) -> None:
    """`has_first_rank` is false if rank 0 is known to lack the launcher's environment."""
    world = PETSc.COMM_WORLD.tompi4py()
    if has_first_rank and all_are_present(world):
        if host := _host():
            host.start_by_plan(plan, began)
    elif world.rank == 0 or not has_first_rank:
        leave_to_newton(_ABSENT_RANK)
