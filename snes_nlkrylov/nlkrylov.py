"""The nonlinear Krylov iteration, as the `paper` preset runs it.

It is "A template for nlKrylov(k) methods to solve f(x) = 0" in Werner, Wan and Międlar, "nlKrylov:
A Unified Framework for Nonlinear GCR-type Krylov Subspace Methods", with the residual updates and
the line search of their section "Practical implementation". Each iteration takes these steps:

1. Evaluate the Jacobian J at x.
2. Find a direction p̂ = SR(f, J) by the method's subroutine, and its image v̂ = Jp̂.
3. Orthogonalise the pair against the window (P, V), and add it.
4. With y = Vᴴf, the step is d = Py.
5. Search for x₊ = x - αd.

Steps 2 to 4 are one pass of `gcr` in `krylov/window.py`, and `matrix_free/subroutine.py` has SR.
The paper's residual is r = -f, so its steps have the other sign. Where bounds, a scale or a null
space weigh the residual, g stands for f.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress

from petsc4py import PETSc

from ._petsc.calls import ROOT_EPSILON, TINY
from .endings import Ending, Stop
from .extras.diagnosis import StepNormEstimator, residual_is_noise, step_is_noise
from .krylov.window import gcr
from .matrix_free.problem import Problem, Trial
from .matrix_free.residual import Iterate, Point
from .records import Pair, Step, Task, WindowUse
from .watchdog import Watchdog

#: The loop has stalled after so many steps that do not together lower ‖f‖ by this factor.
STALL_STEPS, STALL_FACTOR = 50, 0.99
#: Linear updates keep one Jacobian. So f is called after so many, or at this reduction.
LINEAR_STEPS, LINEAR_REDUCTION = 10, 0.1
#: The paper's c₁ in Armijo's condition, and the most times that a search halves a step.
SUFFICIENT_DECREASE, MOST_CUTS = 1e-3, 20
#: Orthomin takes at most so many Gauss-Newton steps, and stops when one would gain less than this
#: part of what the first gained.
GAUSS_NEWTON_STEPS, GAUSS_NEWTON_TOLERANCE = 20, 1e-3

_SEARCH_EVENT = PETSc.Log.Event("NLKrylovSearch")


class NlKrylov:
    """One run of the iteration. `matrix_free/rules.py` overrides steps for the default preset."""

    def __init__(self, problem: Problem, subroutine: Callable[[Task], Pair], start: Point) -> None:
        self.problem, self.subroutine = problem, subroutine
        self.residual, self.window, self.work = problem.residual, problem.window, problem.work
        # Hooks, bounds and a scale each need the true residual, which a linear update lacks.
        needs_f = problem.facts.has_hooks or problem.bounds or problem.work.scale
        self.update = "nonlinear" if needs_f else problem.work.settings.update
        #: Whether the next step begins with linear updates.
        self.is_linear = self.update == "linear"
        self.watchdog = Watchdog(STALL_STEPS, STALL_FACTOR)
        self._estimator = StepNormEstimator(start)
        self._first_length = 1.0

    def iterates(self, here: Point) -> Iterator[Iterate]:
        """Yield the iterates from `here` on. Raises `Stop` if they stall or find no descent."""
        while True:
            self.check_progress(here)
            here = self.run_hooks(here)
            while True:
                self.linearise(here)  # Step 1.
                step = yield from self.propose(here)  # Steps 2 to 4.
                if trial := self.descend(here, step):  # Step 5.
                    break
                self.prepare_retry(step)
            if self.work.method.minimises:
                trial = self.gauss_newton(trial, step)
            self.adapt(step, trial)
            agrees = self.update == "adaptive" and self.residuals_agree(step, trial)
            self.is_linear = agrees or self.update == "linear"
            here = yield from self.accept(here, step, trial)

    def check_progress(self, here: Point) -> None:
        if not (self.watchdog.allows(here.norm) or self.problem.stopping.max_it_is_chosen):
            raise Stop(Ending.STAGNATION)

    def run_hooks(self, here: Point) -> Point:
        """Run the application's hooks, and empty the window if they have changed x or f."""
        point = self.residual.after_hooks(here)
        if point is not here or self.residual.refresh_after_hook(here):
            self.window.restart("the problem changed")
        return point

    def linearise(self, here: Point) -> None:
        self.problem.linearise(here)

    def task(self, here: Point) -> Task:
        """What the subroutine is to do: exactly m steps, or one for nlGCR."""
        method, m, window = self.work.method, self.work.m, self.window
        if method.use is WindowUse.AUGMENT:
            # LGMRES takes one more Krylov step for each direction that the window still lacks.
            return Task(m + window.capacity - window.size, images_hold=self.is_linear)
        return Task(m if method.nested else 1)

    def propose(self, here: Point) -> Generator[Iterate, None, Step]:
        """Find the next step by one pass of GCR, or under linear updates by several.

        Those go on from the linear residual f - Vy without calling f, as in the paper's section
        "Linear and nonlinear updates". Each is yielded as an iteration. Their sum is the step.
        """
        problem, stopping, gain = self.problem, self.problem.stopping, 0.0
        enough = max(LINEAR_REDUCTION, stopping.target / (here.norm or TINY))
        problem.begin_step(here)
        for passes, _ in enumerate(gcr(self.window, lambda: self.subroutine(self.task(here))), 1):
            step = self.window.as_step(here.merit)
            is_last = passes == LINEAR_STEPS or problem.snes.its + 1 >= stopping.max_it
            if not (self.is_linear and step.usable) or is_last or step.eta <= enough:
                break
            self.show_to_monitor(here, step)
            yield Iterate(here, math.inf, linear_update=step)
            problem.jacobian.move(here, refill=False)
            gain = step.gain
        # If only the last pass has gained nothing, the sum of the others is still of use.
        return step if step.usable else step._replace(gain=gain)

    def descend(self, here: Point, step: Step) -> Trial | None:
        """Search along a step. None if no length will do; raises `Stop` if no other step would."""
        problem, stol = self.problem, min(self.problem.stopping.stol, ROOT_EPSILON)
        self.show_to_monitor(here, step)
        (x_norm,) = problem.space.norms(problem.without_units(here.x))
        problem.restore_units(step.vector)
        if step.usable and step.norm < stol * x_norm:
            # A step this small is taken only if it gains half of what the model expects.
            trial = self.search(here, step, may_cut=False)
            if trial and trial.merit_ratio <= (1 + step.eta) / 2:
                return trial
            if not step.fresh:
                return None
            if step_is_noise(problem, here, step, stol):
                raise Stop(Ending.ROUNDING_FLOOR)
        trial = self.search(here, step) if step.usable else None
        if step.fresh and not trial:
            if step.usable and not math.isfinite(problem.space.norms(self.residual.f)[0]):
                raise Stop(self.residual.why_not_finite())
            if residual_is_noise(problem, here):
                raise Stop(Ending.ROUNDING_FLOOR)
        return trial

    def search(self, here: Point, step: Step, may_cut: bool = True) -> Trial | None:
        """The application's line search if it has chosen one, and otherwise ours."""
        with _SEARCH_EVENT:
            if self.problem.has_own_search:
                return self.problem.search_by_snes(here, step)
            return self.armijo(here, step, MOST_CUTS * may_cut)

    def armijo(self, here: Point, step: Step, cuts: int) -> Trial | None:
        """The paper's algorithm "Armijo-Goldstein-Linesearch", and its rule for the first α."""
        problem, first = self.problem, self._first_length
        trial = problem.try_length(here, step, first)
        # Estimate ζ/‖g‖² by a difference, or by the linear model if the trial is not finite.
        slope = (1 - trial.overlap) / first
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            # The step leads uphill, so go the other way.
            step.vector.scale(-1.0)
            slope, trial = -slope, problem.try_length(here, step, first)
        found = backtrack(problem, here, step, trial, slope, cuts)
        if found:
            self._first_length = min(1.0, 2 * first) if found is trial else first / 2
        return found

    def prepare_retry(self, failed: Step) -> None:
        """The window's images are of older Jacobians, so try again without them."""
        if failed.fresh:
            raise Stop(Ending.NO_DESCENT if failed.usable else Ending.STAGNATION)
        self.window.restart("no descent")
        self.is_linear = False

    def gauss_newton(self, trial: Trial, first: Step) -> Trial:
        """Minimise ‖f(x - Py)‖ over y, as the paper's algorithm "nlOrthomin(k)" asks.

        The step that led to `trial` was the first Gauss-Newton step. Each other renews V = JP.
        """
        problem, window = self.problem, self.window
        # After a fault the point reached so far is reported. The next iteration meets it again.
        with suppress(Stop):
            for _ in range(GAUSS_NEWTON_STEPS - 1):
                here = self.residual.move(trial.point)
                if here.norm <= problem.stopping.target:
                    break
                problem.linearise(here)
                problem.refresh_window(window.capacity)
                problem.begin_step(here)
                window.minimise()
                step = window.as_step(here.merit)
                problem.restore_units(step.vector)
                gains = step.usable and step.gain > GAUSS_NEWTON_TOLERANCE * first.gain
                if not (gains and (better := self.search(here, step))):
                    break
                trial = better
        return trial

    def adapt(self, step: Step, trial: Trial) -> None:
        """Empty the window if linear updates have left the true residual."""
        if self.is_linear and not self.residuals_agree(step, trial):
            self.window.restart("linear residual drifted")

    def residuals_agree(self, step: Step, trial: Trial) -> bool:
        """Whether the linear residual is the true one: in angle, as in the paper, and length."""
        # One test serves for both, since ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)².
        limit = 2 * self.work.settings.theta * trial.merit_ratio * step.eta
        return trial.length == 1 and trial.model_error**2 < limit

    def accept(self, here: Point, step: Step, trial: Trial) -> Generator[Iterate, None, Point]:
        """Move to the trial's point, and show it to the SNES."""
        self.residual.move(trial.point)
        step_norm = self._estimator.tested_norm(self.problem, step, trial)
        yield Iterate(trial.point, step_norm, trial.length, self.may_converge(trial.point))
        return trial.point

    def may_converge(self, here: Point) -> bool:
        """Whether the solve ends at this point if it passes the SNES's test."""
        return True

    def show_to_monitor(self, here: Point, step: Step) -> None:
        if self.problem.monitor:
            self.problem.monitor.measure(self.problem.multiply_once, self.work, here, step)


def backtrack(
    problem: Problem, here: Point, step: Step, trial: Trial, slope: float, cuts: int
) -> Trial | None:
    """Halve a trial until Armijo's condition holds. None after so many `cuts`.

    `slope` is the paper's ζ/‖g‖², the initial rate of descent.
    """
    rate = SUFFICIENT_DECREASE * slope
    while not trial.merit_ratio * trial.merit_ratio < 1 - rate * trial.length:
        if not cuts:
            return None
        trial, cuts = problem.try_length(here, step, trial.length / 2), cuts - 1
    return trial
