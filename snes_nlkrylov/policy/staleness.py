"""How long the window and the matrices are trusted. This alone decides on an assembly."""

from __future__ import annotations

from ..records import PcKind, Plan, Rebuild, Step, Trial
from .effort import TRUSTED, fewest_steps
from .memory import Memory
from .rules import Rules

#: The window and the Jacobian stay while the model error is below this part of η.
STALE = 0.1
#: After this many inner steps a stale window is worth a product a direction to refresh.
WORTH_REFRESHING = 12
#: Under a dear PC, matrices stay only below this model error, since an assembly is less dear.
TRUSTED_UNDER_DEAR_PC = 0.01


class Staleness:
    def __init__(self, rules: Rules, memory: Memory) -> None:
        self._rules, self._reuse = rules, memory.reuse
        # Otherwise each point gets a Jacobian, and the window stays.
        self._watches = rules.adapts and (rules.takes_secant_steps or not rules.method.minimises)
        is_ours = self._watches and not rules.lags
        self._keeps_pc = is_ours and rules.pc in (PcKind.DIRECT, PcKind.DEAR)
        # A smoother that remembered would be another function each time that it is called.
        if not (is_ours and rules.tests and (rules.goes_on or rules.takes_secant_steps)):
            self._reuse.demand("a new solve")
        has_start = rules.takes_secant_steps or memory.matrix_is_left
        self._keeps_matrices = has_start and not self._reuse.cause
        #: Whether the next step rests on nothing but an earlier solve's Jacobian.
        self.is_inherited = self._keeps_matrices
        #: Whether this solve has asked for matrices of its own.
        self.has_refilled = False
        self._restart, self._refresh = "", rules.k if memory.window_pays else 0
        self._lag_is_asked, self._active_set_is_new = False, rules.bounded

    def begin_iteration(self) -> None:
        self._lag_is_asked = False

    def renew(self) -> Plan:
        """A plan that says what is renewed before the next step."""
        refills = self._refills()
        cause = self._set_up_cause(refills)
        if cause:
            self._reuse.note_set_up()
        rebuild = Rebuild.MATRICES if refills else Rebuild.PRODUCTS
        plan = Plan(rebuild, cause, restart=self._restart, refresh=self._refresh)
        self.is_inherited &= not refills
        self.has_refilled |= refills
        self._active_set_is_new = False
        self._restart, self._refresh, self._lag_is_asked = "", 0, True
        return plan

    def _refills(self) -> bool:
        if self._rules.lags:
            # PETSc counts the lag in iterations, so it is asked once in each.
            return not (self._lag_is_asked and self._rules.groups)
        return not self._keeps_matrices or bool(
            self._rules.takes_secant_steps and self._reuse.cause
        )

    def _set_up_cause(self, refills: bool) -> str:
        # An earlier solve's last assembly came after its last set-up.
        is_newer = refills or (self.is_inherited and not self._rules.takes_secant_steps)
        if self._keeps_pc and self._rules.pc is PcKind.DEAR:
            if is_newer:
                self._reuse.note_new_matrix()
            return self._reuse.cause
        if not is_newer:
            follows = self._active_set_is_new and self._rules.follows_active_set
            return "the active set changed" if follows else ""
        return self._reuse.cause or "a new Jacobian"

    def distrust(self, cause: str, also_pc: bool = False) -> None:
        """Make the next step rest on the Jacobian at x alone."""
        self._keeps_matrices, self._lag_is_asked = False, False
        self._restart = self._restart or cause
        if also_pc or self._rules.pc is PcKind.DIRECT:
            self._reuse.demand(cause)

    def note_new_active_set(self) -> None:
        self._active_set_is_new = True

    def turn_to_secants(self) -> None:
        self._keeps_matrices, self._restart = True, "secant steps"

    def renew_images(self, count: int) -> None:
        self._refresh = count

    def observe_drift(self) -> None:
        """A run of linear updates did not agree with the true residual."""
        if not self._watches:
            self.distrust("linear residual drifted")

    def observe_prediction(self) -> None:
        self.is_inherited, self._keeps_matrices = False, self._rules.takes_secant_steps

    def observe_secant(self, step: Step, trial: Trial, needed_reduction: float) -> None:
        self.is_inherited, self._keeps_matrices = False, True
        self._reuse.note_factors(step.factors)
        if step.fresh:
            self._reuse.note_newton_step(trial.length * step.norm, trial.model_error / trial.length)
        if trial.backtracked or trial.ratio >= 1:
            self.distrust("damping" if trial.backtracked else "no contraction")
        else:
            error = trial.ratio * step.norm
            self._reuse.observe_secant(trial.ratio, error, needed_reduction)

    def observe_krylov(self, step: Step, trial: Trial, needed_reduction: float) -> None:
        self.is_inherited = False
        if not self._watches:
            return
        if self._keeps_pc:
            if trial.changes_active_set:
                self._reuse.note_active_set()
            self._reuse.note_factors(step.factors)
            error = (
                1.0 if trial.backtracked and trial.nonlinearity is None else trial.jacobian_error
            )
            self._reuse.observe_krylov(step.inner_steps, step.eta, error, needed_reduction)
        if trial.backtracked and trial.nonlinearity is None:
            self.distrust("backtracking")
            return
        stale = trial.jacobian_error > STALE * step.eta
        # Under a strong preconditioner one more step is far cheaper than another assembly.
        few = step.inner_steps <= fewest_steps(self._rules.assembles)
        trusted = TRUSTED_UNDER_DEAR_PC if self._keeps_pc else TRUSTED
        self._keeps_matrices = not stale or (trial.jacobian_error < trusted and few)
        stale = stale or trial.changes_active_set
        if stale and step.inner_steps >= WORTH_REFRESHING:
            self._refresh = step.inner_steps
        elif stale:
            self._restart = "stale model"
