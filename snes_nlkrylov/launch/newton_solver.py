"""Serves DOLFINx's NewtonSolver, which is no SNES, wherever a SNES can take the same steps."""

import functools
import math
import sys
import weakref
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from .._petsc.calls import Int, call, get
from .._petsc.linesearch import PetscLineSearch
from .._petsc.pc import reuses
from .._petsc.process import original_exception
from ..snes.level import SMALL
from .recorder import Recorder
from .traits import traits_of
from .trials import Outcome

#: The iterations, and whether they converged.
Result = tuple[int, bool]
#: The attribute in which a SNES may carry settings that every option and keyword beats.
DEFAULT_SETTINGS = "nlkrylov_default_settings"
#: The functions given to these replace a part of the solver's loop, and read its private state.
_REPLACE_THE_LOOP = "set_update", "set_convergence_check"
#: A recorded solve counts its work by these events, which DOLFINx's own loop does not log.
_EVENTS = {"setF": "SNESFunctionEval", "setJ": "SNESJacobianEval"}
#: The solver's attributes that decide its steps and their end.
_ATTRIBUTES = "rtol", "atol", "max_it", "relaxation_parameter", "convergence_criterion"
_Reason = PETSc.SNES.ConvergedReason
#: Ends a run of the SNES so that another can go on from there, since each reads its set-up once.
_PAUSED = _Reason.CONVERGED_ITS


def adapt_class(solve: Callable[["Adapter", Any, PETSc.Vec], Result]) -> None:
    """Have the compiled class, from which all others derive, call `solve` with its Adapter."""
    try:
        solver_class = sys.modules["dolfinx"].cpp.nls.petsc.NewtonSolver
    except AttributeError:  # This DOLFINx has no such class.
        return
    # The key is the handle of the solver's KSP, since the compiled class takes no attributes.
    adapters = weakref.WeakValueDictionary[int, Adapter]()
    solve_as_it_is = solver_class.solve

    def adapter_of(solver: Any) -> Adapter:
        return adapters.setdefault(solver.krylov_solver.handle, Adapter(solve_as_it_is))

    def note_and_set(solver: Any, name: str, setter: Any, *given: Any, **named: Any) -> None:
        adapter = adapter_of(solver)

        def hold(value: Any) -> Any:
            return functools.partial(adapter.call, name, value) if _is_function(value) else value

        setter(solver, *map(hold, given), **{key: hold(value) for key, value in named.items()})
        adapter.parts[name] = sorted([*given, *named.values()], key=_is_function, reverse=True)

    for name in "setF", "setJ", "setP", "set_form", *_REPLACE_THE_LOOP:
        if setter := getattr(solver_class, name, None):
            setattr(solver_class, name, functools.partialmethod(note_and_set, name, setter))
    solver_class.solve = lambda solver, x: solve(adapter_of(solver), solver, x)


def take_tolerances(solver: Any, options: PETSc.Options) -> None:
    """The solver has no options of its own, so a SNES's stand for them."""
    solver.rtol = options.getReal("snes_rtol", solver.rtol)
    solver.atol = options.getReal("snes_atol", solver.atol)
    solver.max_it = options.getInt("snes_max_it", solver.max_it)


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, PETSc.Object)


class Adapter:
    """Keeps the callbacks of one NewtonSolver, whose wrappers in turn keep this object alive."""

    def __init__(self, solve_as_it_is: Callable[[Any, PETSc.Vec], Result]) -> None:
        self.solve_as_it_is = solve_as_it_is
        #: For the name of each setter, its function and the vector or matrix that this fills.
        self.parts: dict[str, list[Any]] = {}
        self._stand_in: StandIn | None = None
        #: If solves are recorded, the norm of each residual of the last one.
        self._norms: list[float] | None = None

    def call(self, setter: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._norms is None or setter not in _EVENTS:
            return function(*arguments)
        with PETSc.Log.Event(_EVENTS[setter]):
            function(*arguments)
        if setter == "setF":
            self._norms.append(arguments[1].norm())
        return None

    def obstacle(self, solver: Any, is_start: bool = True) -> str:
        """Why the solver must run as it is, if it must."""
        if not {"setF", "setJ"} <= self.parts.keys():
            return "its NewtonSolver got its functions before snes_nlkrylov.install(), or has none"
        if is_start and solver.max_it < 1:
            return "its NewtonSolver has a limit that a SNES cannot follow"
        for name in filter(self.parts.get, _REPLACE_THE_LOOP):
            return f"its NewtonSolver uses {name}, which a SNES cannot follow"
        if solver.convergence_criterion not in ("residual", "incremental"):
            return "its NewtonSolver has a criterion that a SNES cannot follow"
        return ""

    def solve(self, solver: Any, x: PETSc.Vec) -> Result:
        if self._stand_in and self._stand_in.criterion != solver.convergence_criterion:
            self._stand_in.destroy()
            self._stand_in = None
        self._stand_in = self._stand_in or StandIn(solver, x)
        # A SNES stops at a residual that is not finite. DOLFINx then repeats the solve.
        steps, converged = self._stand_in.solve(self, solver, x) or self.solve_as_it_is(solver, x)
        if not converged and solver.error_on_nonconvergence:
            # These are DOLFINx's own messages, which programs may look for.
            why = " because maximum number of iterations reached" if steps == solver.max_it else ""
            raise RuntimeError(f"Newton solver did not converge{why}")
        return steps, converged

    def record(self, recorder: Recorder, prefix: str, solver: Any, x: PETSc.Vec) -> Result:
        def solve() -> Outcome:
            method = self.solve_as_it_is if recorder.is_baseline else self.solve
            steps, converged = method(solver, x)
            if solver.convergence_criterion == "incremental" and converged:
                return Outcome(True, steps, norms[0], solver.rtol, 0.0, solver.atol)
            left = max(solver.atol, norms[-1])
            reduction = left / max(left, norms[0], 1e-300)
            return Outcome(converged, steps, norms[0], solver.rtol, reduction)

        self._norms = norms = list[float]()
        ksp = solver.krylov_solver
        outcome = recorder.record(prefix, x, solve, lambda: traits_of(ksp, *ksp.getOperators()))
        return outcome.iterations, outcome.converged

    def __del__(self) -> None:
        # This runs within the solver's own destructor, which is collective too.
        if self._stand_in and not sys.is_finalizing():
            self._stand_in.destroy()


class StandIn:
    """A newtonls SNES that steps and stops as one NewtonSolver does, on that solver's KSP.

    The forms read the program's own x, whatever vector they are handed. So the SNES iterates
    on a copy, and each callback first brings the program's x to the point that it is asked for.

    A callback may edit x, the residual, the KSP or the solver. Each step therefore sets out from
    what the callbacks have left, and after the first edit there are no more shortcuts.
    """

    def __init__(self, solver: Any, x: PETSc.Vec) -> None:
        self.criterion, ksp = solver.convergence_criterion, solver.krylov_solver
        self._snes = snes = PETSc.SNES().create(ksp.comm)
        snes.setOptionsPrefix(ksp.getOptionsPrefix())
        snes.setKSP(ksp)
        snes.setType("newtonls")
        PetscLineSearch(snes).ignore_options()
        # This criterion holds the residual against the length of a step. That is often so loose
        # that the answer depends on where Newton's iterates fall, and the linear level keeps them.
        if self.criterion == "residual" and x.getSize() >= SMALL:
            snes.setAttr(DEFAULT_SETTINGS, {"level": "linear"})
        # NewtonSolver counts no residuals, and goes on after a failed linear solve.
        snes.setMaxFunctionEvaluations(2**31 - 1)
        snes.setMaxKSPFailures(2**31 - 1)
        # `_handed` is the x that the last callback was given.
        self._vectors = [x.duplicate() for _ in range(5)]
        self._iterate, self._start, self._handed, self._work, self._f = self._vectors
        snes.setFunction(self._residual, self._f)
        snes.setConvergenceTest(self._test)
        self._matrices: tuple[PETSc.Mat, ...] = ()
        #: The lag of the PC that we have set last. Any other has come from a file of options.
        self._lag = 1
        #: The norm of the first step, to which the relative tolerance refers.
        self._first_step = 0.0
        #: The steps of this solve before the present run of the SNES.
        self._steps = 0
        #: Whether a callback has ever edited anything, and whether that has outdated this run.
        self._is_edited = self._is_outdated = False
        #: Whether the next call for the residual, or for the Jacobian, has been answered already.
        self._has_residual = self._has_jacobian = False
        #: These are dropped after each solve, so that the solver can be destroyed.
        self._adapter: Any = None
        self._solver: Any = None
        self._x: PETSc.Vec = None
        #: What the last callback raised. petsc4py can lose that in a garbage collection.
        self._raised: BaseException | None = None

    def solve(self, adapter: Adapter, solver: Any, x: PETSc.Vec) -> Result | None:
        """None after a breakdown. Then x and the solver's attributes are as they were."""
        attributes, parts = {name: getattr(solver, name) for name in _ATTRIBUTES}, adapter.parts
        # Before DOLFINx 0.10, the test of a solve's start refers to the last solve's first step.
        if tuple(map(int, sys.modules["dolfinx"].__version__.split(".")[:2])) >= (0, 10):
            self._first_step = 0.0
        # Programs write to x through NumPy, which leaves its cached norms in force.
        x.stateIncrease()
        x.copy(self._start)
        self._adapter, self._solver, self._x = adapter, solver, x
        try:
            self._evaluate()
            x.copy(self._iterate)
            self._snes.ksp.setOperators(parts["setJ"][1], parts.get("setP", parts["setJ"])[1])
            self._steps, reason = 0, _PAUSED
            while reason == _PAUSED:
                reason = self._run()
            if reason < 0 and reason != _Reason.DIVERGED_MAX_IT:
                self._start.copy(x)
                for name, value in attributes.items():
                    setattr(solver, name, value)
                return None
            self._move_to(self._iterate)
            return self._steps, reason > 0
        except PETSc.Error as error:
            cause = self._raised or original_exception(error)
            raise cause from cause.__cause__
        finally:
            self._adapter = self._solver = self._x = self._raised = None

    def _run(self) -> int:
        """Solve from the iterate, at which the program has just evaluated its residual."""
        snes, solver = self._snes, self._solver
        # The test below reads the solver's own tolerances. These tell our solver how far to go.
        # PETSc refuses an rtol of 1 or more, which NewtonSolver accepts.
        steps_left = max(solver.max_it - self._steps, 0)
        snes.setTolerances(min(solver.rtol, 0.5), solver.atol, 0.0, steps_left)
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
        """All that a run of the SNES reads only once."""
        ksp, attributes = self._snes.ksp, [getattr(self._solver, name) for name in _ATTRIBUTES]
        pc = ksp.pc.getType(), reuses(ksp.pc)
        return attributes, ksp.getType(), ksp.getTolerances(), ksp.getOperators(), pc

    def _follow_ksp(self) -> None:
        """A SNES imposes its matrices and its lag on the KSP, and NewtonSolver does not."""
        snes = self._snes
        if (matrices := snes.ksp.getOperators()) != self._matrices:
            self._matrices = matrices
            snes.setJacobian(self._jacobian, *matrices)
        if get("SNESGetLagPreconditioner", Int, snes) == self._lag:
            self._lag = -1 if reuses(snes.ksp.pc) else 1
            call("SNESSetLagPreconditioner", snes, Int(self._lag))

    def _fill(self, *setters: str) -> bool:
        """Call these callbacks on the program's x. True if they have left x as it was."""
        self._x.copy(self._handed)
        before, self._raised = self._set_up(), None
        try:
            for setter in filter(self._adapter.parts.get, setters):
                function, *target = self._adapter.parts[setter]
                self._adapter.call(setter, function, self._x, *target)
        except BaseException as error:
            self._raised = error
            raise
        if self._set_up() != before:
            self._is_edited = self._is_outdated = True
        if not (has_stayed := self._x.equal(self._handed)):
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
        self._adapter.parts["setF"][1].copy(f)

    def _jacobian(self, snes: PETSc.SNES, point: PETSc.Vec, *_: PETSc.Mat) -> None:
        self._move_to(point)
        if not self._has_jacobian:
            self._fill("setJ", "setP")
        if not (residual := self._adapter.parts["setF"][1]).equal(self._f):
            residual.copy(self._f)
            self._note_edited_vector()
        # Another residual at this point would undo an edit.
        self._has_residual, self._has_jacobian = self._is_edited, True
        self._follow_ksp()

    def _test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        solver, (_, step_norm, residual_norm) = self._solver, norms
        if self._adapter.obstacle(solver, is_start=False):
            return _Reason.DIVERGED_INNER
        if self._steps and not steps:
            return _Reason.CONVERGED_ITERATING  # The run before has tested this point.
        self._x.copy(self._iterate)
        self._x.copy(self._handed)
        iteration, criterion = self._steps + steps, solver.convergence_criterion
        if iteration == 1:
            # A shortcut counts as a part of the first step.
            self._work.waxpy(-1, self._start, self._iterate)
            distance = self._work.norm() / abs(solver.relaxation_parameter or 1)
            self._first_step = step_norm if self._is_edited else distance
        if iteration >= 2 or criterion == "residual":
            norm = residual_norm if criterion == "residual" else step_norm
            if solver.report and snes.comm.rank == 0:
                log = sys.modules["dolfinx"].cpp.log
                log.log(
                    log.LogLevel.INFO, f"Newton iteration {iteration}: {criterion} norm {norm:g}"
                )
            if norm < solver.atol:
                return _Reason.CONVERGED_FNORM_ABS
            if norm < solver.rtol * self._first_step:
                return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration >= solver.max_it:
            return _Reason.DIVERGED_MAX_IT
        return _PAUSED if self._is_outdated else _Reason.CONVERGED_ITERATING

    def destroy(self) -> None:
        for obj in self._snes, *self._vectors:
            obj.destroy()
