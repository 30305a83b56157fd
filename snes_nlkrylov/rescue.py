"""What to do when steps fail or stall. A solve that goes well spends nothing here.

The remedies, cheapest first: forget old information; solve accurately; bend the step towards
steepest descent (hook steps); leave the valley of ‖f‖ by a detour that may go uphill.
"""

from __future__ import annotations

import math

from . import floor
from .control import Fixed
from .linesearch import MANY_TRIALS, FullStep, Hook, Search
from .outcome import Ending, Stop
from .progress import Progress
from .protocol import Protocol
from .step import Accepted, Proposal
from .system import System
from .workspace import Workspace

#: Each is (sign of the shift, steps): Newton's method undamped, then pseudo-transient
#: continuation along x' = f and x' = -f.
DETOURS = (0, 50), (-1, 30), (1, 30)
#: A detour has arrived once it is this far below its start.
DETOUR_GOAL = 0.9
#: A detour is made of Newton-like steps, and ends when the inner solve leaves more than this.
DETOUR_ETA = 0.5


class Rescue:
    """A detour's points are trials: the SNES hears of one only if it is lower than the start."""

    def __init__(
        self, system: System, work: Workspace, control: Fixed, protocol: Protocol, bold: bool
    ) -> None:
        """Without `bold`, the user's or the paper's line search is the only globalisation."""
        self._system, self._work, self._control, self._protocol = system, work, control, protocol
        self._bold = bold
        self._progress = Progress(math.inf)
        self._full_step = FullStep(system, work)
        #: The search to use in place of the usual one.
        self.search: Search | None = None
        self._detours: list[tuple[int, int]] = []
        self._detour_steps = 0
        self._shift_per_norm = 0.0
        self._hopeless_above = math.inf

    @property
    def on_detour(self) -> bool:
        return bool(self._detours)

    def start_afresh(self) -> None:
        self._progress, self.search = Progress(self._work.now.norm), None

    def record(self, accepted: Accepted) -> None:
        self._progress.record(self._work.now.norm, accepted.backtracked)
        if not accepted.backtracked:
            self.search = None

    def watch(self) -> None:
        """Before an iteration: act on slow progress, or give up."""
        progress = self._progress
        if progress.creeping and (self._begin_hook_steps() or self._begin_detour()):
            return
        if progress.stagnant:
            self._stop_if_at_floor()
            raise Stop(Ending.NO_DESCENT if progress.damped else Ending.INNER_STAGNATION)
        if progress.slow or self.search:
            self._control.try_harder()

    def recover(self, proposal: Proposal) -> None:
        """After a step that failed: take the next remedy, or give up."""
        self._control.distrust("no descent")
        if not proposal.fresh:
            return
        ending = Ending.NO_DESCENT if proposal.usable else Ending.INNER_STAGNATION
        if proposal.usable and not math.isfinite(self._work.trial.norm):
            ending = self._system.why_not_finite(self._work.trial)
        self._stop_if_at_floor()
        if self._control.try_harder():
            return
        if not (ending is Ending.NO_DESCENT and (self._begin_hook_steps() or self._begin_detour())):
            raise Stop(ending)

    def _stop_if_at_floor(self) -> None:
        if floor.residual_is_rounding(self._system, self._work):
            if not self._protocol.tests:
                raise Stop(Ending.NOTHING_TO_SMOOTH)
            raise Stop(Ending.ROUNDING_FLOOR if self._protocol.stol > 0 else Ending.BELOW_ROUNDING)

    def _make_next_step_newtons(self, cause: str) -> None:
        self._control.distrust(cause)
        self._control.try_harder()

    def _begin_hook_steps(self) -> bool:
        arnoldi = self._work.arnoldi
        if self.search or not self._bold or not arnoldi or arnoldi.capacity < 2:
            return False
        self.search, self._progress.damped = Hook(self._system, self._work), 0
        self._make_next_step_newtons("hook steps")
        return True

    def _begin_detour(self) -> bool:
        work = self._work
        if not self._bold or work.now.norm >= self._hopeless_above:
            return False
        work.spare.assign(work.now)
        # Under a preconditioner M the shift would be by M, which for a good M only damps.
        can_shift = work.arnoldi and not work.needs.preconditioned
        self._detours, self._detour_steps = list(DETOURS if can_shift else DETOURS[:1]), 0
        self._make_next_step_newtons("detour")
        return True

    def continue_detour(self, proposal: Proposal) -> Accepted | None:
        """Take a step of the detour. Returns it if the detour has arrived."""
        work, (sign, steps) = self._work, self._detours[0]
        if sign and not self._detour_steps:
            # The first pseudo-time step moves x by about half its length.
            self._shift_per_norm = 2 * sign / (proposal.x_norm or proposal.step_norm or 1.0)
        if sign and work.arnoldi and work.arnoldi.projected:
            work.restep(work.arnoldi.projected.minimiser(self._shift_per_norm * work.now.norm))
        on_course = proposal.usable and proposal.eta <= DETOUR_ETA
        accepted = self._full_step.run(proposal, MANY_TRIALS) if on_course else None
        self._detour_steps += 1
        self._control.distrust("detour")
        if accepted:
            work.accept_trial()
            self._system.moved()
            if work.now.norm < DETOUR_GOAL * work.spare.norm:
                self._detours = []
                self._control.relax()
                self.start_afresh()
                return accepted
        if not accepted or self._detour_steps >= steps:
            self.turn_back()
        return None

    def turn_back(self) -> None:
        """Return to where the detour began, for the next kind of detour if there is one."""
        work = self._work
        work.now.assign(work.spare)
        self._system.moved(evaluated=False)
        self._control.distrust("detour")
        self._detours, self._detour_steps = self._detours[1:], 0
        self._hopeless_above = 0.5 * work.now.norm
