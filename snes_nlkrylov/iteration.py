"""The outer loop that every method shares: the paper's template algorithm, with its safeguards.

Signs follow PETSc. The inner solve is for Jp = f, and a step is x₊ = x - α·Py with y = Vᴴf.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from . import floor
from .control import Adaptive, Fixed
from .inner import InnerSolver, WindowUse
from .linesearch import FEW_TRIALS, MANY_TRIALS, Armijo, Backtracking, FullStep, PetscSearch
from .monitor import Monitor
from .outcome import Ending, Statistics, Stop
from .progress import Detour, Progress
from .protocol import Protocol
from .step import Accepted, Proposal
from .system import System
from .updates import Updates
from .workspace import Workspace

#: A smaller gain changes ‖f‖ by no more than rounding does.
USELESS_GAIN = 1e-7
#: Orthomin's Gauss-Newton steps: at most so many, until they gain this part of the first one.
GAUSS_NEWTON_STEPS, GAUSS_NEWTON_TOLERANCE = 20, 1e-3


@dataclass(frozen=True)
class Method:
    """What tells the methods apart."""

    use: WindowUse
    #: Whether the subroutine takes several steps.
    nested: bool = True
    #: Whether each step minimises the true residual over the window, and not the model's.
    minimises: bool = False


class Iteration:
    """One nonlinear solve. Every branch here rests on reduced values."""

    def __init__(
        self,
        method: Method,
        system: System,
        inner: InnerSolver,
        work: Workspace,
        statistics: Statistics,
        petsc_search: bool,
    ) -> None:
        self._method, self._system, self._inner, self._work = method, system, inner, work
        self._statistics, self._window = statistics, work.window
        settings = work.needs.settings
        paper = settings.preset == "paper"
        self._protocol = Protocol(system.snes)
        self._control = (Fixed if paper else Adaptive)(
            work.window, settings.m, method.nested, method.use
        )
        search = PetscSearch if petsc_search else Armijo if paper else Backtracking
        self._search, self._full_step = search(system, work), FullStep(system, work)
        self._detour = Detour(work.spare, not (paper or petsc_search) and self._protocol.tests)
        self._updates = Updates("nonlinear" if system.has_hooks else settings.update, settings.theta)
        self._monitor = Monitor(system, work, settings.monitor) if settings.monitor else None
        self._progress = Progress(math.inf)
        self._recycler = work.recycler
        #: Whether V = JP holds for the Jacobian at the current point.
        self._window_is_exact = True
        self._reported_steps = 0

    def run(self) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision."""
        system, work = self._system, self._work
        self._window.size, self._window.statistics, self._window.news = 0, self._statistics, ""
        work.now.norm = math.nan
        work.now.x.axpby(1.0, 0.0, system.solution)
        work.step.zeroEntries()
        try:
            system.take_solution(work.now, work.trial)
            self._progress = Progress(work.now.norm)
            if work.recycler:
                work.recycler.note_start(work.now.x)
            finished, ending = self._report(Accepted(0.0, 1.0, 0.0, 0.0), 0.0), None
            while not finished:
                self._run_hooks()
                finished = self._report(*self._advance())
        except Stop as stop:
            ending = stop.ending
            system.snes.setConvergedReason(ending.reason)
        finally:
            self._leave_last_accepted_point()
        if system.snes.getConvergedReason() > 0:
            system.settle(work.now)
            system.show(work.now)
            if work.recycler:
                work.recycler.note_root(work.now.x, self._statistics.inner_steps)
        return ending

    def _leave_last_accepted_point(self) -> None:
        if self._detour.active:
            self._detour.abandon(self._work.now)
        self._work.unlock()
        self._system.leave(self._work.now)

    def _run_hooks(self) -> None:
        """An update hook or a nonlinear preconditioner may change x, and the hook f as well."""
        if not self._system.has_hooks:
            return
        work = self._work
        before = work.now.norm
        work.now.f.copy(work.model)
        self._system.run_hooks(self._protocol.iteration)
        self._system.take_solution(work.now, work.trial)
        work.model.axpy(-1.0, work.now.f)
        (change,) = work.space.norms(work.model)
        self._window_is_exact &= change == 0
        if change > before:
            self._control.distrust("the problem changed")
        if work.now.norm > 2 * before:
            self._progress = Progress(work.now.norm)

    def _advance(self) -> tuple[Accepted, float]:
        """Find the next iterate. Returns it with the norm of its step, or raises Stop."""
        work, detour = self._work, self._detour
        if work.now.norm == 0:
            return self._stay_at_root()
        if not self._updates.unchecked:
            self._watch_progress()
        while True:
            try:
                proposal = self._propose()
            except Stop as stop:
                if not detour.active or stop.ending is Ending.OUT_OF_EVALUATIONS:
                    raise
                self._abandon_detour()
                continue
            if detour.active:
                if accepted := self._continue_detour(proposal):
                    return accepted, self._step_from(detour.start)
                continue
            if self._may_defer(proposal):
                self._updates.unchecked += 1
                return Accepted(1.0, proposal.eta, 0.0, proposal.x_norm), proposal.step_norm
            accepted = self._line_search(proposal)
            if self._updates.review(proposal, accepted):
                self._control.misled()
            if accepted:
                return self._take(proposal, accepted)
            self._recover(proposal)

    def _stay_at_root(self) -> tuple[Accepted, float]:
        """One empty step serves -snes_force_iteration; a test that wants more gets no more."""
        if self._protocol.iteration > 0 and self._protocol.tests:
            raise Stop(Ending.EXACT_ROOT)
        self._work.step.zeroEntries()
        return Accepted(0.0, 1.0, 0.0, self._work.space.norms(self._work.now.x)[0]), 0.0

    def _propose(self, extend: bool = True) -> Proposal:
        """Extend the window by the subroutine's direction, and minimise the model over it."""
        work, window, system = self._work, self._window, self._system
        if self._updates.unchecked:
            system.show(work.now)
        else:
            work.now.f.copy(work.model)
            work.step.zeroEntries()
            self._linearise()
        (before,) = work.space.norms(work.model) if self._updates.unchecked else (work.now.norm,)
        fresh = not window.size and system.jacobian_is_current and not self._updates.unchecked
        inner_steps = 0
        if extend:
            task = self._control.task(before, self._protocol.target, self._updates.linear)
            inner_steps = self._inner.solve(system, work.model, task, window, self._statistics)
            window.append()
        gain = window.minimise(work.model, work.step) / before
        after, step_norm, x_norm = work.space.norms(work.model, work.step, work.now.x)
        self._inner.confirm(after / before)
        if self._monitor and extend:
            self._monitor.measure()
            self._monitor.note("short recurrence" if self._inner.was_short else "")
        return Proposal(inner_steps, after / work.now.norm, gain, step_norm, x_norm, fresh)

    def _linearise(self) -> None:
        system, window, control = self._system, self._window, self._control
        if system.linearise(self._work.now, control.keep_jacobian and not self._method.minimises):
            self._inner.set_up(system, self._work.space)
        if self._method.minimises and not self._window_is_exact:
            window.refresh(system.multiply, range(window.size))
            self._window_is_exact = True
        elif control.slots_to_refresh:
            window.refresh(system.multiply, control.slots_to_refresh)
            window.news = "refresh: stale model"
        control.slots_to_refresh = None
        if self._recycler:
            self._recycler.seed(system, window)
            self._recycler = None

    def _may_defer(self, proposal: Proposal) -> bool:
        if self._protocol.on_last_iteration or not self._is_usable(proposal):
            return False
        return self._updates.may_defer(proposal, self._protocol.target / self._work.now.norm)

    @staticmethod
    def _is_usable(proposal: Proposal) -> bool:
        return proposal.gain > USELESS_GAIN and math.isfinite(proposal.step_norm)

    def _line_search(self, proposal: Proposal) -> Accepted | None:
        # A linear run that has come to a halt still holds its earlier steps.
        if not (self._is_usable(proposal) or self._updates.unchecked):
            return None
        if proposal.step_norm < self._protocol.stol * proposal.x_norm:
            accepted = self._search.run(proposal, 1)
            if accepted and accepted.ratio <= (1 + proposal.eta) / 2:
                return accepted
            if not proposal.fresh:
                return None
            if proposal.eta <= 0.5 and floor.step_is_noise(self._system, self._work):
                raise Stop(Ending.ROUNDING_FLOOR)
        return self._search.run(proposal, MANY_TRIALS if proposal.fresh else FEW_TRIALS)

    def _move(self) -> None:
        self._work.accept_trial()
        self._system.moved(evaluated=self._search.ends_at_trial)
        self._window_is_exact = False

    def _take(self, proposal: Proposal, accepted: Accepted) -> tuple[Accepted, float]:
        self._move()
        step_norm = accepted.length * proposal.step_norm
        if self._method.minimises:
            self._work.spare.x.axpby(1.0, 0.0, self._work.trial.x)
            self._minimise_over_window(proposal.gain)
            step_norm = self._step_from(self._work.spare)
        else:
            self._control.review(proposal, accepted)
        self._control.relax()
        self._progress.record(self._work.now.norm, accepted.backtracked)
        return accepted, step_norm

    def _minimise_over_window(self, first_gain: float) -> None:
        for _ in range(GAUSS_NEWTON_STEPS - 1):
            if self._work.now.norm <= self._protocol.target:
                return
            proposal = self._propose(extend=False)
            if proposal.gain <= GAUSS_NEWTON_TOLERANCE * first_gain:
                return
            if not (self._is_usable(proposal) and self._search.run(proposal, FEW_TRIALS)):
                return
            self._move()

    def _step_from(self, start: object) -> float:
        work = self._work
        work.step.waxpy(-1.0, work.now.x, work.spare.x)
        return work.space.norms(work.step)[0]

    def _watch_progress(self) -> None:
        progress = self._progress
        if progress.creeping and self._begin_detour():
            return
        if progress.stagnant:
            self._stop_if_at_floor()
            raise Stop(Ending.NO_DESCENT if progress.damped else Ending.INNER_STAGNATION)
        if progress.slow:
            self._control.try_harder()

    def _recover(self, proposal: Proposal) -> None:
        """No step was found. Take the next remedy, the cheapest first, or give up."""
        self._control.distrust("no descent")
        if not proposal.fresh:
            return
        usable = self._is_usable(proposal)
        blocked = usable and not math.isfinite(self._work.trial.norm)
        ending = Ending.NO_DESCENT if usable else Ending.INNER_STAGNATION
        if blocked:
            ending = self._system.why_not_finite(self._work.trial)
        self._stop_if_at_floor()
        if not (self._control.try_harder() or (usable and not blocked and self._begin_detour())):
            raise Stop(ending)

    def _stop_if_at_floor(self) -> None:
        if floor.residual_is_rounding(self._system, self._work):
            if not self._protocol.tests:
                raise Stop(Ending.NOTHING_TO_SMOOTH)
            raise Stop(Ending.ROUNDING_FLOOR if self._protocol.stol > 0 else Ending.BELOW_ROUNDING)

    def _begin_detour(self) -> bool:
        if not self._detour.begin(self._work.now):
            return False
        self._control.distrust("detour")
        self._control.try_harder()
        return True

    def _continue_detour(self, proposal: Proposal) -> Accepted | None:
        accepted = self._is_usable(proposal) and self._full_step.run(proposal, MANY_TRIALS)
        self._control.distrust("detour")
        if accepted:
            self._move()
            if self._detour.arrived(self._work.now):
                self._progress = Progress(self._work.now.norm)
                return accepted
        if not accepted or self._detour.exhausted:
            self._abandon_detour()
        return None

    def _abandon_detour(self) -> None:
        self._detour.abandon(self._work.now)
        self._system.moved(evaluated=False)
        self._control.distrust("detour")

    def _report(self, accepted: Accepted, step_norm: float) -> bool:
        """Hand the iterate to the SNES. True if the solve is over."""
        work, system, linear = self._work, self._system, self._updates.unchecked > 0
        system.show(work.now, work.step)
        norm = work.now.norm
        if linear:
            system.solution.axpy(-1.0, work.step)
            work.model.copy(system.function)
            norm *= accepted.ratio
        inner_steps = self._statistics.inner_steps - self._reported_steps
        self._reported_steps += inner_steps
        reason = self._protocol.test(norm, accepted.x_norm, step_norm, inner_steps)
        if linear and reason > 0:
            reason = 0
            self._updates.insist_on_check()
        if self._monitor and self._protocol.iteration:
            self._monitor.note("linear update" if linear else "")
            self._monitor.emit(self._protocol.iteration, inner_steps, accepted.length)
        return self._protocol.announce(norm, reason)
