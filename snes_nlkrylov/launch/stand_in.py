"""A newtonls SNES that steps and stops as DOLFINx's NewtonSolver does, on that solver's KSP."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from .._petsc import process
from .._petsc.calls import Int, call
from .._petsc.linesearch import PetscLineSearch
from .._petsc.pc import reuses
from ..snes.level import SMALL

#: For the name of each of the solver's setters, the function and the vector or matrix it fills.
Parts = dict[str, tuple[Any, ...]]

#: The attribute in which a SNES may carry settings that every option and keyword beats.
DEFAULT_SETTINGS = "nlkrylov_default_settings"
#: The functions given to these replace a part of the solver's loop, and read its private state.
REPLACE_THE_LOOP = "set_update", "set_convergence_check"

#: The solver's attributes that decide its steps and their end.
_SETTINGS = "rtol", "atol", "max_it", "relaxation_parameter", "convergence_criterion"
_Reason = PETSc.SNES.ConvergedReason
#: Ends a run of the SNES so that another can go on from there, since each reads its set-up once.
_PAUSED = _Reason.CONVERGED_ITS
_UNLIMITED = 2**31 - 1
#: PETSc refuses an rtol of 1 or more, which NewtonSolver accepts.
_LOOSEST_RTOL = 0.5


def why_not_followed(solver: Any, parts: Parts) -> str:
    """What a SNES cannot follow in this solver, if anything."""
    for name in REPLACE_THE_LOOP:
        if name in parts:
            return f"its NewtonSolver uses {name}, which a SNES cannot follow"
    if solver.convergence_criterion not in ("residual", "incremental"):
        return "its NewtonSolver has a criterion that a SNES cannot follow"
    return ""


class StandIn:
    """The SNES that solves in place of one NewtonSolver.

    The forms read the program's own x, whatever vector they are handed. So the SNES iterates
    on a copy, and each callback first brings the program's x to the point that it is asked for.

    A callback may edit x, the residual, the KSP or the solver. Each step therefore sets out from
    what the callbacks have left, and after the first edit there are no more shortcuts.
    """

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, criterion: str) -> None:
        self.criterion = criterion
        self._snes = snes = PETSc.SNES().create(ksp.comm)
        snes.setOptionsPrefix(ksp.getOptionsPrefix())
        snes.setKSP(ksp)
        snes.setType("newtonls")
        # This criterion holds the residual against the length of a step. That is often so loose
        # that the answer depends on where Newton's iterates fall, and the linear level keeps them.
        if criterion == "residual" and x.getSize() >= SMALL:
            snes.setAttr(DEFAULT_SETTINGS, {"level": "linear"})
        # NewtonSolver counts no residuals, and goes on after a failed linear solve.
        snes.setMaxFunctionEvaluations(_UNLIMITED)
        snes.setMaxKSPFailures(_UNLIMITED)
        # `_handed` is the x that the last callback was given.
        self._vectors = self._iterate, self._start, self._handed, self._work, self._f = [
            x.duplicate() for _ in range(5)
        ]
        snes.setFunction(self._residual, self._f)
        snes.setConvergenceTest(self._test)
        self._matrices: tuple[PETSc.Mat, ...] = ()
        #: The norm of the first step, to which the relative tolerance refers.
        self._first_step = 0.0
        #: The steps of this solve before the present run of the SNES.
        self._steps = 0
        #: Whether a callback has ever edited anything, and whether that has outdated this run.
        self._is_edited = self._is_outdated = False
        #: Whether the next call for the residual, or for the Jacobian, has been answered already.
        self._has_residual = self._has_jacobian = False
        #: The solver, its parts and the program's x. They are dropped after each solve, so
        #: that the solver can be destroyed.
        self._solver: Any = None
        self._parts: Parts = {}
        self._x: PETSc.Vec = None
        self._call: Callable[..., None] | None = None
        #: What the last callback raised. petsc4py can lose that in a garbage collection.
        self._raised: BaseException | None = None

    def solve(
        self, solver: Any, parts: Parts, call_part: Callable[..., None], x: PETSc.Vec
    ) -> tuple[int, bool] | None:
        """The iterations, and whether they converged. None after a breakdown.

        Then x and the solver's settings are as they were.
        """
        settings = {name: getattr(solver, name) for name in _SETTINGS}
        if not _keeps_first_step():
            self._first_step = 0.0
        # Programs write to x through NumPy, which leaves its cached norms in force.
        x.stateIncrease()
        x.copy(self._start)
        self._solver, self._parts, self._call, self._x = solver, parts, call_part, x
        try:
            self._evaluate()
            x.copy(self._iterate)
            self._snes.ksp.setOperators(parts["setJ"][1], parts.get("setP", parts["setJ"])[1])
            self._steps, reason = 0, _PAUSED
            while reason == _PAUSED:
                reason = self._run()
            if reason < 0 and reason != _Reason.DIVERGED_MAX_IT:
                self._start.copy(x)
                for name, value in settings.items():
                    setattr(solver, name, value)
                return None
            self._move_to(self._iterate)
            return self._steps, reason > 0
        except PETSc.Error as error:
            cause = self._raised or process.original_exception(error)
            raise cause from cause.__cause__
        finally:
            self._solver, self._parts, self._call, self._x = None, {}, None, None
            self._raised = None

    def _run(self) -> int:
        """Solve from the iterate, at which the program has just evaluated its residual."""
        snes, solver = self._snes, self._solver
        # The test below reads the solver's own tolerances. These tell our solver how far to go.
        steps_left = max(solver.max_it - self._steps, 0)
        snes.setTolerances(min(solver.rtol, _LOOSEST_RTOL), solver.atol, 0.0, steps_left)
        PetscLineSearch(snes).use_fixed_steps(solver.relaxation_parameter)
        if self._is_edited:
            # An application with an update hook gets no shortcuts, whatever the options say.
            snes.setUpdate(lambda *_: None)
        self._follow_ksp()
        self._is_outdated, self._has_residual = False, True
        self._iterate.copy(self._handed)
        snes.solve(None, self._iterate)
        self._steps += snes.getIterationNumber()
        return snes.getConvergedReason()

    def _set_up(self) -> tuple[Any, ...]:
        ksp, settings = self._snes.ksp, [getattr(self._solver, name) for name in _SETTINGS]
        pc = ksp.pc
        linear = ksp.getType(), ksp.getTolerances(), ksp.getOperators(), pc.getType(), reuses(pc)
        return settings, linear

    def _follow_ksp(self) -> None:
        """A SNES imposes its matrices and its lag on the KSP, and NewtonSolver does not."""
        snes = self._snes
        if (matrices := snes.ksp.getOperators()) != self._matrices:
            self._matrices = matrices
            snes.setJacobian(self._jacobian, *matrices)
        call("SNESSetLagPreconditioner", snes, Int(-1 if reuses(snes.ksp.pc) else 1))

    def _fill(self, *setters: str) -> bool:
        """Call these callbacks on the program's x. True if they have left x as it was."""
        assert self._call
        self._x.copy(self._handed)
        before, self._raised = self._set_up(), None
        try:
            for setter in filter(self._parts.__contains__, setters):
                function, *target = self._parts[setter]
                self._call(setter, function, self._x, *target)
        except BaseException as error:
            self._raised = error
            raise
        has_stayed = self._x.equal(self._handed)
        if self._set_up() != before:
            self._is_edited = self._is_outdated = True
        if not has_stayed:
            self._x.stateIncrease()
            self._note_edited_vector()
        return has_stayed

    def _note_edited_vector(self) -> None:
        self._is_outdated |= not self._is_edited
        self._is_edited = True

    def _evaluate(self) -> bool:
        self._has_residual = self._has_jacobian = False
        return self._fill("set_form", "setF")

    def _move_to(self, point: PETSc.Vec) -> None:
        """Evaluate f at `point`, as NewtonSolver does before a Jacobian and before it ends."""
        if not point.equal(self._handed):
            point.copy(self._x)
            self._evaluate()

    def _residual(self, snes: PETSc.SNES, point: PETSc.Vec, f: PETSc.Vec) -> None:
        if point != self._iterate:
            # Only the line search has a vector of its own, so this is Newton's step.
            self._x.axpy(-self._solver.relaxation_parameter, snes.getSolutionUpdate())
            self._evaluate()
        elif not (self._has_residual and point.equal(self._handed)):
            point.copy(self._x)
            if not self._evaluate():
                # NewtonSolver would never have made this edit, so the shortcut must fail.
                f.set(math.inf)
                return
        self._has_residual = False
        self._parts["setF"][1].copy(f)

    def _jacobian(self, snes: PETSc.SNES, point: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._move_to(point)
        if not self._has_jacobian:
            self._fill("setJ", "setP")
        if not (residual := self._parts["setF"][1]).equal(self._f):
            residual.copy(self._f)
            self._note_edited_vector()
        # Another residual at this point would undo an edit.
        self._has_residual, self._has_jacobian = self._is_edited, True
        self._follow_ksp()

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        solver, (_, step_norm, residual_norm) = self._solver, norms
        if why_not_followed(solver, self._parts):
            return _Reason.DIVERGED_INNER
        if self._steps and not steps:
            return _Reason.CONVERGED_ITERATING  # The run before has tested this point.
        self._x.copy(self._iterate)
        self._x.copy(self._handed)
        iteration, criterion = self._steps + steps, solver.convergence_criterion
        if iteration == 1:
            self._first_step = step_norm if self._is_edited else self._distance_in_steps()
        if iteration >= 2 or criterion == "residual":
            norm = residual_norm if criterion == "residual" else step_norm
            if solver.report and snes.comm.rank == 0:
                _log(f"Newton iteration {iteration}: {criterion} norm {norm:g}")
            if norm < solver.atol:
                return _Reason.CONVERGED_FNORM_ABS
            if norm < solver.rtol * self._first_step:
                return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration >= solver.max_it:
            return _Reason.DIVERGED_MAX_IT
        return _PAUSED if self._is_outdated else _Reason.CONVERGED_ITERATING

    def _distance_in_steps(self) -> float:
        """The length of the first step, of which a shortcut is a part."""
        self._work.waxpy(-1, self._start, self._iterate)
        return self._work.norm() / abs(self._solver.relaxation_parameter or 1)

    def destroy(self) -> None:
        for obj in self._snes, *self._vectors:
            obj.destroy()


def _keeps_first_step() -> bool:
    """Before DOLFINx 0.10, the test of a solve's start refers to the last solve's first step."""
    major, minor = sys.modules["dolfinx"].__version__.split(".")[:2]
    return (int(major), int(minor)) < (0, 10)


def _log(line: str) -> None:
    log = sys.modules["dolfinx"].cpp.log
    log.log(log.LogLevel.INFO, line)
