"""What the application has chosen, where PETSc's getters cannot tell it from a default."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._petsc.calls import EPSILON

#: PETSc's options whose mere presence matters.
_TELLTALE_OPTIONS = {
    "pc": ("pc_type", "pc_factor_levels", "sub_pc_type"),
    "lag": ("snes_lag_jacobian",),
    "stol": ("snes_stol",),
    "bounds monitor": ("snes_vi_monitor",),
    "reason": ("snes_converged_reason",),
    "search": tuple(
        f"snes_linesearch_{name}" for name in ("order", "alpha", "minlambda", "max_it")
    ),
    "longest step": ("snes_linesearch_maxstep", "snes_linesearch_maxlambda"),
}
_DIFFERENCING = [
    f"mat_mffd_{name}"
    for name in ("type", "err", "period", "umin", "compute_normu", "check_positivity", "complex")
]

#: What a SNES starts with, and what suits steps that are cheaper and more numerous than Newton's.
#: The odd number tells our limit from any that an application would set.
_PETSC_MAX_IT, _MAX_IT = 50, 10_007
_PETSC_MAX_FUNCS, _MAX_FUNCS = 10_000, 100_000
#: PETSc's stol, in double and in single precision.
DEFAULT_STOL = 1e-8 if EPSILON < 1e-10 else 1e-5


class Choices:
    def __init__(self) -> None:
        self._given: set[str] = set()
        #: How near a bound an unknown counts as being at it.
        self.bounds_tolerance = 0.0
        #: MatMFFD's options, which may be gone by the time that we make one.
        self.differencing: dict[str, str] = {}

    def read(self, options: PETSc.Options) -> None:
        self.bounds_tolerance = options.getReal("snes_vi_zero_tolerance", self.bounds_tolerance)
        self.differencing |= {
            name: options.getString(name, "") for name in _DIFFERENCING if options.hasName(name)
        }
        self._given |= {
            topic for topic, names in _TELLTALE_OPTIONS.items() if any(map(options.hasName, names))
        }

    @contextmanager
    def differencing_options(self, snes: PETSc.SNES) -> Iterator[None]:
        options = PETSc.Options(snes.getOptionsPrefix())
        gone = [name for name in self.differencing if not options.hasName(name)]
        for name in gone:
            options[name] = self.differencing[name]
        try:
            yield
        finally:
            for name in gone:
                del options[name]

    def __contains__(self, topic: str) -> bool:
        return topic in self._given

    def has_stol(self, stol: float) -> bool:
        return "stol" in self or not math.isclose(stol, DEFAULT_STOL, rel_tol=1e-6)


def max_it_is_chosen(max_it: int) -> bool:
    return max_it != _MAX_IT


def raise_default_limits(snes: PETSc.SNES) -> None:
    # Each setFromOptions may build a new instance, and must not undo the user's later limits.
    if snes.getAttr("nlkrylov_limits_set"):
        return
    snes.setAttr("nlkrylov_limits_set", True)
    options = PETSc.Options(snes.getOptionsPrefix())
    if snes.getTolerances()[3] == _PETSC_MAX_IT and not options.hasName("snes_max_it"):
        snes.setTolerances(max_it=_MAX_IT)
    max_funcs = snes.getMaxFunctionEvaluations()
    if max_funcs == _PETSC_MAX_FUNCS and not options.hasName("snes_max_funcs"):
        snes.setMaxFunctionEvaluations(_MAX_FUNCS)
