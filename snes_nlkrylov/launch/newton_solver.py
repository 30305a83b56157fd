"""Serves DOLFINx's NewtonSolver, which is no SNES, wherever a SNES can take the same steps."""

from __future__ import annotations

import functools
import sys
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

from .recorder import Outcome, Recorder
from .stand_in import REPLACE_THE_LOOP, Parts, StandIn, why_not_followed

if TYPE_CHECKING:
    from .host import Host

_SETTERS = "setF", "setJ", "setP", "set_form", *REPLACE_THE_LOOP
#: A recorded solve counts its work by these events, which DOLFINx's own loop does not log.
_EVENTS = {"setF": "SNESFunctionEval", "setJ": "SNESJacobianEval"}
#: These are DOLFINx's own messages, which programs may look for.
_FAILED = "Newton solver did not converge"
_TOO_MANY_STEPS = f"{_FAILED} because maximum number of iterations reached"

Result = tuple[int, bool]


class Adapter:
    """Keeps the callbacks of one NewtonSolver, and solves with them through a StandIn.

    The wrapped callbacks that the solver holds keep this object alive.
    """

    def __init__(self) -> None:
        self.parts: Parts = {}
        self._stand_in: StandIn | None = None
        #: While a solve is recorded, the norm of each of its residuals.
        self._norms: list[float] | None = None

    def call(self, setter: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._norms is None or setter not in _EVENTS:
            return function(*arguments)
        with PETSc.Log.Event(_EVENTS[setter]):
            function(*arguments)
        if setter == "setF":
            self._norms.append(arguments[1].norm())
        return None

    def solve(self, solver: Any, x: PETSc.Vec, original: Callable[[], Result]) -> Result:
        criterion = solver.convergence_criterion
        if self._stand_in and self._stand_in.criterion != criterion:
            self._stand_in.destroy()
            self._stand_in = None
        self._stand_in = self._stand_in or StandIn(solver.krylov_solver, x, criterion)
        # A SNES stops at a residual that is not finite. DOLFINx then repeats the solve.
        iterations, converged = self._stand_in.solve(solver, self.parts, self.call, x) or original()
        if not converged and solver.error_on_nonconvergence:
            raise RuntimeError(_TOO_MANY_STEPS if iterations == solver.max_it else _FAILED)
        return iterations, converged

    def record(
        self, recorder: Recorder, solver: Any, x: PETSc.Vec, solve: Callable[[], Result]
    ) -> Result:
        results: list[Result] = []
        norms: list[float] = []
        self._norms = norms

        def outcome() -> Outcome:
            ((iterations, converged),) = results
            if solver.convergence_criterion == "incremental" and converged:
                return Outcome(True, iterations, solver.rtol, 0.0, solver.atol)
            left = max(solver.atol, norms[-1])
            return Outcome(converged, iterations, solver.rtol, left / max(left, norms[0], 1e-300))

        try:
            recorder.record(_prefix(solver), x, lambda: results.append(solve()), outcome)
        finally:
            self._norms = None
        return results[0]

    def __del__(self) -> None:
        # This runs within the solver's own destructor, which is collective too.
        if self._stand_in and not sys.is_finalizing():
            self._stand_in.destroy()


#: The key is the handle of the solver's KSP, since the compiled class takes no attributes.
_adapters: weakref.WeakValueDictionary[int, Adapter] = weakref.WeakValueDictionary()


def adapt(host: Host) -> None:
    """Change the compiled class, from which the Python class and those of programs derive."""
    solver_class: Any = sys.modules["dolfinx"]
    for name in "cpp", "nls", "petsc", "NewtonSolver":
        if (solver_class := getattr(solver_class, name, None)) is None:
            return
    for name in filter(functools.partial(hasattr, solver_class), _SETTERS):
        setattr(solver_class, name, _noting(name, getattr(solver_class, name)))
    original_solve = solver_class.solve

    def solve(solver: Any, x: PETSc.Vec) -> Result:
        adapter = _adapters.get(solver.krylov_solver.handle) or Adapter()
        original = functools.partial(original_solve, solver, x)
        if cause := _obstacle(host, adapter.parts, solver):
            host.note_unserved(cause)
            return original()
        host.note_served()
        adapted = functools.partial(adapter.solve, solver, x, original)
        if host.recorder:
            return adapter.record(
                host.recorder, solver, x, original if host.is_baseline else adapted
            )
        return adapted()

    solver_class.solve = solve


def _noting(name: str, setter: Callable[..., None]) -> Callable[..., None]:
    def note_and_set(solver: Any, *arguments: Any, **keywords: Any) -> None:
        adapter = _adapters.setdefault(solver.krylov_solver.handle, Adapter())

        def hold(value: Any) -> Any:
            return functools.partial(adapter.call, name, value) if _is_function(value) else value

        setter(solver, *map(hold, arguments), **{key: hold(v) for key, v in keywords.items()})
        given = sorted([*arguments, *keywords.values()], key=_is_function, reverse=True)
        adapter.parts[name] = tuple(given)

    return note_and_set


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, PETSc.Object)


def _prefix(solver: Any) -> str:
    return solver.krylov_solver.getOptionsPrefix() or ""


def _obstacle(host: Host, parts: Parts, solver: Any) -> str:
    """Why this solve must run as it is, if it must."""
    if host.is_busy:
        return "its Newton solves are inside another SNES"
    if not host.is_on(_prefix(solver)):
        return f"-{_prefix(solver)}snes_nlkrylov is false"
    if not {"setF", "setJ"} <= parts.keys():
        return "its NewtonSolver got its functions before snes_nlkrylov.install(), or has none"
    if solver.max_it < 1:
        return "its NewtonSolver has a limit that a SNES cannot follow"
    return why_not_followed(solver, parts)
