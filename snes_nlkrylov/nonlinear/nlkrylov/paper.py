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

from collections.abc import Iterator
from functools import partial

from ...records import Ending, Stop, Task, WindowUse
from ...watchdog import Watchdog
from ..problem.points import Point
from . import application_search, template
from .context import OuterIterate, SolveContext
from .line_search import ArmijoSearch
from .template import StepNormEstimator

#: Unless the application has set a limit, the loop ends after so many steps that do not together
#: lower ‖f‖ by this factor.
STALL_STEPS, STALL_FACTOR = 50, 0.99


def paper(context: SolveContext, here: Point) -> Iterator[OuterIterate]:
    """Yield the iterates from `here` on. Raises `Stop` if they stall or find no descent."""
    problem, window, facts = context.problem, context.window, context.problem.facts
    is_chosen = facts.search_is_chosen or facts.edits_steps
    search = partial(application_search.search, problem) if is_chosen else ArmijoSearch(problem)
    estimator, watchdog = StepNormEstimator(here.norm), Watchdog(STALL_STEPS, STALL_FACTOR)
    is_linear = context.update == "linear"

    def task(needed_reduction: float) -> Task:
        if context.method.use is WindowUse.AUGMENT:
            # LGMRES takes one more Krylov step for each direction that the window still lacks.
            return Task(context.m + window.capacity - window.size, images_hold=is_linear)
        return Task(context.m if context.method.nested else 1)

    here = template.take_predicted_step(context, here)[0]
    while watchdog.allows(here.norm) or context.stopping.max_it_is_chosen:
        here = template.after_hooks(context, here)
        while True:
            template.linearise(context, here)  # Step 1.
            step = yield from template.propose(context, here, task, is_linear)  # Steps 2 to 4.
            trial = template.descend(context, search, here, step)  # Step 5.
            if trial:
                break
            if step.fresh:
                raise Stop(Ending.NO_DESCENT if step.usable else Ending.STAGNATION)
            # The window's images are of older Jacobians, so try again without them.
            window.restart("no descent")
            is_linear = False
        if is_linear and not template.residuals_agree(step, trial, context.theta):
            window.restart("linear residual drifted")
        is_linear = template.next_update_is_linear(context, step, trial)
        if context.method.minimises:
            trial = template.gauss_newton(context, search, trial, step)
        here = problem.move(trial.point)
        yield template.iterate(context, estimator, step, trial, may_converge=True)
    raise Stop(Ending.STAGNATION)
