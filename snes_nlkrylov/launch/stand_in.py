"""A newtonls SNES that steps and stops as DOLFINx's NewtonSolver does, on that solver's KSP."""

from __future__ import annotations

import sys
from typing import Any

from petsc4py import PETSc

from .._petsc import process
from .._petsc.linesearch import PetscLineSearch
from ..snes.level import SMALL

#: For the name of each of the solver's setters, the function and the vector or matrix it fills.
Parts = dict[str, tuple[Any, ...]]

#: The attribute in which a SNES may carry settings that every option and keyword beats.
DEFAULT_SETTINGS = "nlkrylov_default_settings"

_Reason = PETSc.SNES.ConvergedReason
_UNLIMITED = 2**31 - 1
#: PETSc refuses an rtol of 1 or more, which NewtonSolver accepts.
_LOOSEST_RTOL = 0.5


class StandIn:
    """The SNES that solves in place of one NewtonSolver.

    The forms read the program's own x, whatever vector they are handed. So the SNES iterates
    on a copy, and each callback first brings the program's x to the point that it is asked for.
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
        self._vectors = self._iterate, self._start, self._work, f = [
            x.duplicate() for _ in range(4)
        ]
        snes.setFunction(self._residual, f)
        snes.setConvergenceTest(self._test)
        self._matrices: list[PETSc.Mat] = []
        #: The norm of the first step, to which the relative tolerance refers.
        self._first_step = 0.0
        #: The solver, its parts and the program's x. They are dropped after each solve, so
        #: that the solver can be destroyed.
        self._solver: Any = None
        self._parts: Parts = {}
        self._x: PETSc.Vec = None
        #: What the last callback raised. petsc4py can lose that in a garbage collection.
        self._raised: BaseException | None = None

    def solve(self, solver: Any, parts: Parts, x: PETSc.Vec) -> tuple[int, bool] | None:
        """The iterations, and whether they converged. None, with x as it was, after a breakdown."""
        snes = self._snes
        matrices = [parts[name][1] for name in ("setJ", "setP") if name in parts]
        if matrices != self._matrices:
            self._matrices = matrices
            snes.setJacobian(self._jacobian, matrices[0], matrices[-1])
        # The test below reads the solver's own tolerances. These tell our solver how far to go.
        snes.setTolerances(min(solver.rtol, _LOOSEST_RTOL), solver.atol, 0.0, solver.max_it)
        PetscLineSearch(snes).use_fixed_steps(solver.relaxation_parameter)
        if not _keeps_first_step():
            self._first_step = 0.0
        x.copy(self._start)
        x.copy(self._iterate)
        self._solver, self._parts, self._x = solver, parts, x
        try:
            snes.solve(None, self._iterate)
            reason = snes.getConvergedReason()
            if reason < 0 and reason != _Reason.DIVERGED_MAX_IT:
                self._start.copy(x)
                return None
            self._move_to(self._iterate)
            return snes.getIterationNumber(), reason > 0
        except PETSc.Error as error:
            cause = self._raised or process.original_exception(error)
            raise cause from cause.__cause__
        finally:
            self._solver, self._parts, self._x, self._raised = None, {}, None, None

    def _fill(self, setter: str) -> None:
        if setter in self._parts:
            function, *target = self._parts[setter]
            self._raised = None
            try:
                function(self._x, *target)
            except BaseException as error:
                self._raised = error
                raise

    def _evaluate_at(self, point: PETSc.Vec) -> None:
        point.copy(self._x)
        self._fill("set_form")
        self._fill("setF")

    def _move_to(self, point: PETSc.Vec) -> None:
        """Evaluate f at `point`, as NewtonSolver does before a Jacobian and before it ends."""
        if not point.equal(self._x):
            self._evaluate_at(point)

    def _residual(self, snes: PETSc.SNES, point: PETSc.Vec, f: PETSc.Vec) -> None:
        self._evaluate_at(point)
        self._parts["setF"][1].copy(f)

    def _jacobian(self, snes: PETSc.SNES, point: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._move_to(point)
        self._fill("setJ")
        self._fill("setP")

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        solver, (_, step_norm, residual_norm) = self._solver, norms
        if iteration == 1:
            # A shortcut is a part of the first step.
            self._work.waxpy(-1, self._start, self._iterate)
            self._first_step = self._work.norm() / abs(solver.relaxation_parameter or 1)
        is_incremental = self.criterion == "incremental"
        if iteration >= 2 or not is_incremental:
            norm = step_norm if is_incremental else residual_norm
            if solver.report and snes.comm.rank == 0:
                _log(f"Newton iteration {iteration}: {self.criterion} norm {norm:g}")
            if norm < solver.atol:
                return _Reason.CONVERGED_FNORM_ABS
            if norm < solver.rtol * self._first_step:
                return _Reason.CONVERGED_FNORM_RELATIVE
        return (
            _Reason.DIVERGED_MAX_IT if iteration >= solver.max_it else _Reason.CONVERGED_ITERATING
        )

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
