"""What to do when steps fail or stall. A solve that goes well spends nothing here.

The remedies, cheapest first: forget old information; solve accurately; bend the step towards
steepest descent in a trust region; make a detour.
"""

from __future__ import annotations

import math

from ..records import Ending, Origin, Step, Stop, Trial
from .detour import Detour
from .progress import Progress
from .rules import Rules
from .staleness import Staleness


class Rescue:
    def __init__(self, rules: Rules, staleness: Staleness, has_reserve: bool) -> None:
        self._rules, self._staleness, self._has_reserve = rules, staleness, has_reserve
        self._progress = Progress(math.inf)
        #: The remedies in force.
        self.utmost = self.trust_region = False
        self.detour: Detour | None = None
        self._hopeless_above = math.inf
        self._returning = False

    def start_afresh(self, norm: float) -> None:
        self._progress, self.trust_region = Progress(norm), False

    def next_origin(self) -> Origin:
        returning, self._returning = self._returning, False
        return self.detour.origin if self.detour else Origin.ANCHOR if returning else Origin.HERE

    @property
    def final_origin(self) -> Origin:
        """Where x belongs if the solve ends now."""
        away = self._returning or (self.detour and self.detour.origin is not Origin.NEW_ANCHOR)
        return Origin.ANCHOR if away else Origin.HERE

    def watch(self, norm: float) -> None:
        """Before an iteration: act on slow progress, or give up."""
        progress = self._progress
        if progress.creeping and self._leave_line(norm):
            return
        if progress.stagnant:
            raise Stop(Ending.CREEPING if progress.damped else Ending.STAGNATION)
        if progress.slow or self.trust_region:
            self._try_harder()

    def observe_success(self, norm: float, trial: Trial) -> None:
        self._progress.record(norm, trial.backtracked)
        self.utmost, self.trust_region = False, self.trust_region and trial.backtracked

    def observe_failure(self, norm: float, step: Step, trial: Trial) -> None:
        """Take the next remedy, or give up."""
        self._staleness.distrust("no descent")
        if not step.fresh or self._try_harder():
            return
        ending = trial.fault or (Ending.NO_DESCENT if step.usable else Ending.INNER_STAGNATION)
        if not (ending is Ending.NO_DESCENT and self._leave_line(norm)):
            raise Stop(ending)

    def observe_detour(self, trial: Trial | None) -> bool:
        """Take note of a detour's step, or of a fault that cut it short. True on arrival."""
        assert self.detour
        self._staleness.distrust("detour")
        if trial is None:
            self.detour.turn_back()
        elif self.detour.arrives(trial) and trial.point:
            self.detour, self.utmost = None, False
            self.start_afresh(trial.point.norm)
            return True
        if self.detour.origin is Origin.ANCHOR:
            self._hopeless_above = 0.5 * self.detour.start_norm
        if self.detour.is_lost:
            self.detour, self._returning = None, True
        return False

    def _try_harder(self) -> bool:
        """False if the last inner solve was as accurate as the policy allows."""
        was_idle, self.utmost = not self.utmost, self._has_reserve
        return was_idle and self._has_reserve

    def _leave_line(self, norm: float) -> bool:
        """Turn to a trust region or, after that, to a detour. False if neither is on offer."""
        if not self._rules.may_leave_line:
            return False
        if self._rules.has_basis and not self.trust_region:
            self.trust_region, cause = True, "trust region"
            self._progress.forget_damping()
        elif norm < self._hopeless_above:
            self.detour, cause = Detour(norm, self._rules.can_shift), "detour"
        else:
            return False
        self._staleness.distrust(cause)
        self._try_harder()
        return True
