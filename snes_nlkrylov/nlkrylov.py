"""The published algorithm, which the `paper` preset runs.

It is "A template for nlKrylov(k) methods to solve f(x) = 0" in Werner, Wan and Międlar, "nlKrylov:
A Unified Framework for Nonlinear GCR-type Krylov Subspace Methods", with the residual updates and
the line search of their section "Practical implementation". Each iteration takes these steps:

1. Evaluate the Jacobian J at x.
2. Find a direction p̂ = SR(f, J) by the method's subroutine, and its image v̂ = Jp̂.
3. Orthogonalise the pair against the window (P, V), and add it.
4. With y = Vᴴf, the step is d = Py.
5. Search for x₊ = x - αd.

The paper's residual is r = -f, so its steps have the other sign.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from functools import partial

from ._petsc.calls import EPSILON
from .matrix_free import line_search, rounding_floor
from .matrix_free.context import OuterIterate, SolveContext
from .matrix_free.line_search import MOST_TRIALS, SEARCH_EVENT, ArmijoSearch, Trial, try_length
from .matrix_free.residual import Point
from .records import Ending, Step, Stop, Task, WindowUse
from .watchdog import Watchdog

#: Unless the application has set a limit, the loop ends after so many steps that do not together
#: lower ‖f‖ by this factor.
STALL_STEPS, STALL_FACTOR = 50, 0.99


def paper(context: SolveContext, here: Point) -> Iterator[OuterIterate]:
    """Yield the iterates from `here` on. Raises `Stop` if they stall or find no descent."""
    problem, window, facts = context.problem, context.window, context.problem.facts
    is_chosen = facts.search_is_chosen or facts.edits_steps
    search = partial(line_search.search, problem) if is_chosen else ArmijoSearch(problem)
    estimator, watchdog = StepNormEstimator(here.norm), Watchdog(STALL_STEPS, STALL_FACTOR)
    is_linear = context.update == "linear"

    def task(needed_reduction: float) -> Task:
        if context.method.use is WindowUse.AUGMENT:
            # LGMRES takes one more Krylov step for each direction that the window still lacks.
            return Task(context.m + window.capacity - window.size, images_hold=is_linear)
        return Task(context.m if context.method.nested else 1)

    here = take_predicted_step(context, here)[0]
    while watchdog.allows(here.norm) or context.stopping.max_it_is_chosen:
        here = after_hooks(context, here)
        while True:
            linearise(context, here)  # Step 1.
            step = yield from propose(context, here, task, is_linear)  # Steps 2 to 4.
            trial = descend(context, search, here, step)  # Step 5.
            if trial:
                break
            if step.fresh:
                raise Stop(Ending.NO_DESCENT if step.usable else Ending.STAGNATION)
            # The window's images are of older Jacobians, so try again without them.
            window.restart("no descent")
            is_linear = False
        if is_linear and not residuals_agree(step, trial, context.theta):
            window.restart("linear residual drifted")
        is_linear = next_update_is_linear(context, step, trial)
        if context.method.minimises:
            trial = gauss_newton(context, search, trial, step)
        here = problem.move(trial.point)
        yield iterate(context, estimator, step, trial, may_converge=True)
    raise Stop(Ending.STAGNATION)


# The steps of the paper's template, which the loops of `paper.py` and `matrix_free.py` share.

#: A line search: from a point, along a step, with at most so many trials.
Search = Callable[[Point, Step, int], Trial | None]

#: A run of linear updates keeps one Jacobian. So it is checked against f after so many steps, or
#: once it claims this reduction.
CHECK_INTERVAL, CHECK_REDUCTION = 10, 0.1
#: Orthomin takes at most so many Gauss-Newton steps, and stops when one would gain less than this
#: part of what the first gained.
GAUSS_NEWTON_STEPS, GAUSS_NEWTON_TOLERANCE = 20, 1e-3
#: The lengths tried for a step from old images, which is cheaper to replace than to shorten.
FEW_TRIALS = 3
#: How far along a predicted step the residual is probed.
PROBE = 0.01
#: Steps measure the error in x once they have together reduced the residual by this factor.
MEASURING_REDUCTION = 1e-3


class StepNormEstimator:
    """Gives the convergence test a step norm that reflects the error in x.

    An inner solve of limited length gives short steps far from any root. So the latest steps that
    have together lowered ‖g‖ by `MEASURING_REDUCTION` count as one, with the sum of their norms.
    """

    def __init__(self, merit: float) -> None:
        self._path = 0.0
        #: For recent iterates, ‖g‖ and the length of the path up to them.
        self._marks = deque([(merit, 0.0)])

    def step_norm(self, length: float, merit: float) -> float:
        """Add a step of this norm that has reached this ‖g‖. Infinite until ‖g‖ has fallen."""
        self._path += length
        marks = self._marks
        marks.append((merit, self._path))
        while len(marks) > 2 and merit <= MEASURING_REDUCTION * marks[1][0]:
            marks.popleft()
        return self._path - marks[0][1] if merit <= MEASURING_REDUCTION * marks[0][0] else math.inf


def linearise(context: SolveContext, here: Point) -> None:
    """Evaluate the Jacobian at a point, and set the PC up for it."""
    if context.problem.linearise(here) and context.monitor:
        context.monitor.note("set-up: a new Jacobian", again=True)


def propose(
    context: SolveContext, here: Point, task: Callable[[float], Task], is_linear: bool
) -> Generator[OuterIterate, None, Step]:
    """Find the next step from `here`. `task` maps the reduction still needed to an inner solve.

    If `is_linear`, further steps go on from the linear residual f - Vy without calling f, as in the
    paper's section "Linear and nonlinear updates". Each is yielded as an iteration, and their sum
    is returned as one step.
    """
    problem, stopping = context.problem, context.stopping
    needed = stopping.target / here.norm
    context.stepper.begin_step(here)
    step = context.stepper.extend_step(here, task(needed))
    for _ in range(CHECK_INTERVAL - 1 if is_linear else 0):
        is_last = problem.snes.getIterationNumber() + 1 >= stopping.max_it
        if is_last or not step.usable or step.eta <= max(CHECK_REDUCTION, needed):
            break
        show_to_monitor(context, here, step)
        yield OuterIterate(here, math.inf, linear_update=step)
        problem.jacobian.move(here, refill=False)
        gain, step = step.gain, context.stepper.extend_step(here, task(needed / step.eta))
        if not step.usable:
            # This update has gained nothing, but the sum of the earlier ones is still of use.
            step = step._replace(gain=gain)
            break
    return step


def show_to_monitor(context: SolveContext, here: Point, step: Step) -> None:
    if context.monitor:
        context.monitor.measure(context.problem, context.window, here, step)


def residuals_agree(step: Step, trial: Trial, theta: float) -> bool:
    """Whether the linear residual is the true one: the paper's angle test, and equal lengths."""
    # One test serves for both, since ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)².
    return trial.length == 1 and trial.model_error**2 < 2 * theta * trial.merit_ratio * step.eta


def next_update_is_linear(context: SolveContext, step: Step, trial: Trial) -> bool:
    if context.update == "adaptive":
        return residuals_agree(step, trial, context.theta)
    return context.update == "linear"


def descend(context: SolveContext, search: Search, here: Point, step: Step) -> Trial | None:
    """Search along a step. None if no length will do; raises `Stop` if no other step would."""
    problem, stol = context.problem, min(context.stopping.stol, EPSILON**0.5)
    show_to_monitor(context, here, step)
    (x_norm,) = problem.space.norms(problem.model.without_units(here.x))
    problem.model.to_change_of_x(step.vector)
    with SEARCH_EVENT:
        if step.usable and step.norm < stol * x_norm:
            # A step this small is taken only if it gains half of what the model expects.
            trial = search(here, step, 1)
            if trial and trial.merit_ratio <= (1 + step.eta) / 2:
                return trial
            if not step.fresh:
                return None
            if rounding_floor.step_is_noise(problem, here, step, stol):
                raise Stop(Ending.ROUNDING_FLOOR)
        trial = (
            search(here, step, MOST_TRIALS if step.fresh else FEW_TRIALS) if step.usable else None
        )
        if step.fresh and not trial:
            _raise_if_hopeless(context, here, step)
    return trial


def _raise_if_hopeless(context: SolveContext, here: Point, step: Step) -> None:
    """After a step from an empty window has failed, stop if f is not finite or is only noise."""
    problem = context.problem
    if step.usable and not math.isfinite(problem.space.norms(problem.residual.f)[0]):
        raise Stop(problem.why_not_finite())
    if rounding_floor.residual_is_noise(problem, here):
        raise Stop(Ending.ROUNDING_FLOOR)


def gauss_newton(context: SolveContext, search: Search, trial: Trial, first: Step) -> Trial:
    """Minimise ‖f(x - Py)‖ over y, as the paper's algorithm "nlOrthomin(k)" asks.

    The step that led to `trial` was the first Gauss-Newton step. Each further one renews V = JP.
    """
    problem, window = context.problem, context.window
    for _ in range(GAUSS_NEWTON_STEPS - 1):
        here = problem.move(trial.point)
        if here.norm <= context.stopping.target:
            break
        try:
            linearise(context, here)
            context.stepper.refresh(window.capacity)
            context.stepper.begin_step(here)
            window.minimise()
            step = window.as_step(here.merit)
            problem.model.to_change_of_x(step.vector)
            gains = step.usable and step.gain > GAUSS_NEWTON_TOLERANCE * first.gain
            better = search(here, step, FEW_TRIALS) if gains else None
        except Stop:
            # Report the point reached so far. The next iteration meets the same fault.
            break
        if not better:
            break
        trial = better
    return trial


def iterate(
    context: SolveContext,
    estimator: StepNormEstimator,
    step: Step,
    trial: Trial,
    may_converge: bool,
) -> OuterIterate:
    """What the SNES is to hear of an accepted step."""
    problem, point = context.problem, trial.point
    norm = estimator.step_norm(trial.length * step.norm, point.merit)
    if problem.storage.scale:
        # The test compares with ‖x‖ in the user's units, and the step is in those of the scale.
        norm *= problem.space.norms(point.x)[0] / (trial.x_norm or 1)
    is_trusted = context.stopping.trusts_small_steps
    return OuterIterate(point, norm if is_trusted else math.inf, trial.length, may_converge)


def after_hooks(context: SolveContext, here: Point) -> Point:
    """Run the application's hooks, and empty the window if they have changed x or f."""
    problem = context.problem
    point = problem.after_hooks(here)
    if point is not here or (problem.facts.has_update_hook and problem.refresh(here)):
        context.window.restart("the problem changed")
    return point


def take_predicted_step(context: SolveContext, here: Point) -> tuple[Point, Trial | None]:
    """Take the step that earlier solves predict, if a probe shows it to be an inexact Newton step.

    One that is not might lead to another root.
    """
    problem, vector = context.problem, context.window.inbox.direction
    if problem.facts.has_hooks or problem.facts.edits_steps:
        return here, None
    if not (context.past and here is problem.points.start and context.past.predict(here, vector)):
        return here, None
    problem.activate(here)
    problem.model.choose_frame()
    problem.model.express(here)
    # The model of a Newton step expects no residual after it.
    context.window.residual.zeroEntries()
    step = Step(vector, context.window.residual, 0, 0.0, 0.0, fresh=False)
    if not try_length(problem, here, step, PROBE).model_error <= PROBE / 2:
        return here, None
    trial = try_length(problem, here, step, 1.0)
    if not trial.merit_ratio < 1:  # NaN fails too.
        return here, None
    if context.monitor:
        context.monitor.note("recycled step")
    return problem.move(trial.point), trial
