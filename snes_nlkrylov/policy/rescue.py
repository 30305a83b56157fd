"""What to do when steps fail or stall. A solve that goes well spends nothing here.

The remedies, cheapest first: forget old information; solve accurately; let the application's KSP
solve; judge by ‖f‖ alone; bend the step towards steepest descent in a trust region; make a detour.
"""

from __future__ import annotations

import math

from ..records import Ending, Origin, PcKind, Step, Stop, Trial
from .climb import Climb
from .detour import Detour
from .probation import Probation
from .progress import Progress, is_at_kink
from .rules import Rules
from .staleness import Staleness

#: An inner solve that leaves more than this at its utmost is too weak for the problem.
WEAK = 0.5


class Rescue:
    def __init__(self, rules: Rules, staleness: Staleness, has_reserve: bool) -> None:
        self._rules, self._staleness, self._has_reserve = rules, staleness, has_reserve
        self._progress = Progress(math.inf)
        #: The remedies in force.
        self.utmost = self.unweighted = self.trust_region = False
        self.by_ksp = rules.ksp_is_subroutine
        self.detour: Detour | None = None
        self.climb: Climb | None = None
        #: Searches that failed on an accurate, fresh step.
        self.failures = 0
        self._ksp_is_untried = rules.ksp_can_take_over
        self._hopeless_above = math.inf
        self._probation: Probation | None = None
        #: Whether the next step starts at the anchor.
        self._returns = False

    def start_afresh(self, norm: float) -> None:
        self._progress, self.trust_region, self.climb = Progress(norm), False, None
        self._probation = None

    def begin_probation(self, norm: float) -> None:
        self._probation = Probation(norm)

    @property
    def _on_probation(self) -> bool:
        return self._probation is not None and self._probation.has_moved

    @property
    def is_weighted(self) -> bool:
        if self.detour:
            return self.detour.shifts_matrix and not self.by_ksp
        return self._rules.weighs and not (self.unweighted or self.by_ksp)

    @property
    def doubts_loose_steps(self) -> bool:
        """Whether a poor step that raises ‖f‖ is solved for again, accurately, before it is taken.

        Multigrid can be far from J⁻¹ on a few modes. A small ‖M⁻¹(f - Jd)‖ then leaves d many times
        longer than Newton's step, and only Newton's steps are worth following uphill.
        """
        can_do_better = self._has_reserve and not self.utmost
        return can_do_better and self.is_weighted and self._rules.pc is PcKind.DEAR

    def next_origin(self) -> Origin:
        if self.detour:
            return self.detour.origin
        if self._returns:
            self._returns = False
            return Origin.ANCHOR
        return Origin.HERE if self.climb or self._on_probation else Origin.NEW_ANCHOR

    @property
    def is_away(self) -> bool:
        """Whether x is at a trial point, which the SNES must not hear of."""
        on_detour = self.detour and self.detour.origin is not Origin.NEW_ANCHOR
        return bool(self._returns or self.climb or self._on_probation or on_detour)

    def watch(self, norm: float) -> None:
        """Before a step: act on slow progress, or give up."""
        progress = self._progress
        creeping = progress.creeping or (progress.is_stuck and self._rules.can_shift_matrix)
        if self.is_away or self.detour or (creeping and self._leave_line(norm)):
            return
        if progress.stagnant:
            raise Stop(Ending.CREEPING if progress.damped else Ending.STAGNATION)
        if progress.slow and not progress.damped and self._hand_to_ksp():
            return
        if progress.slow or self.trust_region:
            self._try_harder()

    def observe_success(self, before: float, meets_target: bool, step: Step, trial: Trial) -> None:
        assert trial.point
        norm, was_utmost = trial.point.level, self.utmost
        self.utmost, self.trust_region = False, self.trust_region and trial.backtracked
        self.unweighted &= trial.backtracked or was_utmost and trial.ratio > WEAK
        if self._probation and self._probation.is_failed(step, trial) and not meets_target:
            self._probation, self._returns, self.climb = None, True, None
            return
        if self._probation:
            before = self._probation.start_norm
            if self._probation.is_passed(step, trial) or meets_target:
                self._probation = None
        # M⁻¹ from the soft side of a kink blows up what lies beyond it. ‖f‖ lets a step cross.
        self.unweighted |= self._rules.may_leave_line and is_at_kink(trial)
        if self._rules.may_leave_line and not self.climb and norm >= before:
            self.climb = Climb(before)
        if self.climb and (self.climb.arrives(step, trial) or meets_target):
            self.climb = None
        if not self.climb:
            self._progress.record(norm, step, trial)
        elif self.climb.is_lost:
            self.give_up_climb()
        else:
            self.utmost = was_utmost and trial.backtracked

    def give_up_climb(self) -> None:
        self.climb, self._probation, self._returns, self.unweighted = None, None, True, True

    def observe_failure(self, norm: float, step: Step, trial: Trial, weighted: bool) -> bool:
        """Take the next remedy, or give up. True if the application's limit allows a new try."""
        self._staleness.distrust("no descent", also_pc=step.fresh)
        if self._probation and self._probation.is_promising and not step.fresh:
            return False
        if self._on_probation:
            self._returns, self.climb = True, None
        self._probation = None
        if not step.fresh or self._returns:
            return False
        if self.climb and not self.doubts_loose_steps:
            self.give_up_climb()
            return False
        is_exact = self.by_ksp or (weighted and self._rules.takes_secant_steps and step.usable)
        if not is_exact and (self._try_harder() or (step.eta > WEAK and self._hand_to_ksp())):
            return False
        ending = trial.fault or (Ending.NO_DESCENT if step.usable else Ending.INNER_STAGNATION)
        if weighted and not self._rules.application_searches and not is_exact:
            self.unweighted = True
            return False
        if ending is Ending.NO_DESCENT and self._leave_line(norm):
            return False
        self.failures += step.usable
        if ending is not Ending.NO_DESCENT or self.failures >= self._rules.max_failures:
            raise Stop(ending)
        self._progress.record(norm, step, trial)
        return True

    def observe_detour(self, trial: Trial | None, meets_target: bool = False) -> bool:
        """Take note of a detour's step, or of a fault that cut it short. True on arrival."""
        assert self.detour
        self._staleness.distrust("detour", also_pc=True)
        if trial is None:
            self.detour.turn_back()
        elif (self.detour.arrives(trial) or (meets_target and trial.accepted)) and trial.point:
            self.detour, self.utmost, self.unweighted = None, False, False
            self.start_afresh(trial.point.level)
            return True
        if self.detour.origin is Origin.ANCHOR:
            self._hopeless_above = 0.5 * self.detour.start_norm
        if self.detour.is_lost:
            self.detour, self._returns = None, True
        return False

    def use_ksp(self) -> None:
        self.by_ksp, self._ksp_is_untried = True, False

    def observe_ksp(self, step: Step) -> None:
        """A KSP that does no better than we did has had its turn."""
        self.by_ksp = self._rules.ksp_is_subroutine or step.eta <= WEAK

    def _hand_to_ksp(self) -> bool:
        if not self._ksp_is_untried:
            return False
        self.use_ksp()
        return True

    def _try_harder(self) -> bool:
        """False if the last inner solve was as accurate as the policy allows."""
        was_idle, self.utmost = not self.utmost, self._has_reserve
        return was_idle and self._has_reserve

    def _leave_line(self, norm: float) -> bool:
        """Turn to a trust region or, after that, to a detour. False if neither is on offer."""
        rules = self._rules
        if not rules.may_leave_line:
            return False
        # Under an exact PC the Krylov space is the line itself.
        can_bend = rules.has_basis and not self.by_ksp and rules.pc is not PcKind.DIRECT
        if can_bend and not self.trust_region:
            self.trust_region, cause = True, "trust region"
            self._progress.forget_damping()
        elif norm < self._hopeless_above:
            self.detour, cause = Detour(norm, rules, self.by_ksp), "detour"
        else:
            return False
        self.unweighted = True
        self._staleness.distrust(cause)
        self._try_harder()
        return True
