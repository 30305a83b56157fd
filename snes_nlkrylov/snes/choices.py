"""What the application has chosen, where PETSc's getters cannot tell it from a default."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.snes import time_step
from ..records import Stopping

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
    "limit": ("snes_max_it",),
}
_DIFFERENCING = [
    f"mat_mffd_{name}"
    for name in ("type", "err", "period", "umin", "compute_normu", "check_positivity", "complex")
]

#: What a SNES starts with, and what suits steps that are cheaper and more numerous than Newton's.
#: The odd numbers tell our limits from any that an application would set.
_PETSC_MAX_IT, _MAX_IT = 50, 10_007
_PETSC_MAX_FUNCS, _MAX_FUNCS = 10_000, 100_003
#: PETSc's stol, in double and in single precision.
DEFAULT_STOL = 1e-8 if EPSILON < 1e-10 else 1e-5


class Choices:
    """The topics on which options were given, with the few values that must outlive them."""

    def __init__(self, bounds_tolerance: float) -> None:
        self._given: set[str] = set()
        #: How near a bound an unknown counts as being at it.
        self.bounds_tolerance = bounds_tolerance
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

    def __contains__(self, topic: object) -> bool:
        return topic in self._given

    def stopping(self, snes: PETSc.SNES, first_norm: float, has_own_test: bool) -> Stopping:
        rtol, atol, stol, max_it = snes.getTolerances()
        has_stol = "stol" in self or not math.isclose(stol, DEFAULT_STOL, rel_tol=1e-6)
        trusts_small_steps = has_stol or has_own_test or bool(time_step(snes))
        target = max(atol, rtol * first_norm)
        return Stopping(first_norm, target, stol, trusts_small_steps, max_it, max_it != _MAX_IT)

    def steps_for_resorts(self, snes: PETSc.SNES) -> int:
        """The limit on Newton's steps and theirs together."""
        max_it = snes.getTolerances()[3]
        return max_it if "limit" in self or max_it != _PETSC_MAX_IT else _MAX_IT


def use_newtons_limits(snes: PETSc.SNES) -> None:
    """Take back `raise_default_limits`, as this SNES has turned out to run PETSc's loop."""
    if snes.getTolerances()[3] == _MAX_IT:
        snes.setTolerances(max_it=_PETSC_MAX_IT)
    if snes.getMaxFunctionEvaluations() == _MAX_FUNCS:
        snes.setMaxFunctionEvaluations(_PETSC_MAX_FUNCS)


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
