"""The presets' policies: how hard to solve inside, and how long to trust old information.

Every input is a ratio of norms, so no rule of `Adaptive` depends on the units of f or x.
"""

from __future__ import annotations

from .inner import Task, WindowUse
from .step import Accepted, Proposal
from .window import Window

FIRST_STEPS = 4
FIRST_FORCING = 0.1
TIGHTEST_FORCING, LOOSEST_FORCING = 1e-6, 0.5
#: Model errors below which the inner steps double, and above which they halve.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The part of the outer tolerance that an inner solve aims at.
TOLERANCE_MARGIN = 0.5
STALE = 1.0
KEEP = 0.1
CHORD = 0.0
REFRESH = 4
REFRESH_STEPS = 3
LINEAR = 0.0
FORCE = 0.1


class Fixed:
    """The paper's policy: m inner steps, a new Jacobian each time, no restarts but the window's."""

    def __init__(self, window: Window, m: int, nested: bool, use: WindowUse) -> None:
        self._window, self._m, self._nested, self._use = window, m, nested, use
        self.keep_jacobian = False
        #: The window's slots to keep, and make exact, once the next Jacobian is in place.
        self.slots_to_refresh: list[int] | None = None

    def task(self, needed_reduction: float, linear: bool) -> Task:
        steps = self._m if self._nested else 1
        if self._use is WindowUse.AUGMENT:
            steps += self._window.capacity - self._window.size
        return Task(steps, 0.0, images_hold=linear)

    def review(self, proposal: Proposal, accepted: Accepted) -> None:
        """Learn from a step whose true residual is known."""

    def distrust(self, cause: str) -> None:
        """Make the next step rest on the Jacobian at x alone."""
        self._window.restart(cause)
        self.keep_jacobian, self.slots_to_refresh = False, None

    def misled(self) -> None:
        """A run of linear updates did not agree with the true residual."""
        self._window.restart("linear residual drifted")

    def relax(self) -> None:
        """Return to the usual effort."""

    def try_harder(self) -> bool:
        """Make the next inner solve as accurate as the policy allows. False if it was already."""
        return False


class Adaptive(Fixed):
    """The default policy. It steers by the model error μ, which each step reveals for free."""

    def __init__(self, window: Window, m: int, nested: bool, use: WindowUse) -> None:
        super().__init__(window, m, nested, use)
        self._steps = min(m, FIRST_STEPS) if nested else 1
        self._forcing = FIRST_FORCING
        self._full_effort = False

    def task(self, needed_reduction: float, linear: bool) -> Task:
        if self._full_effort:
            return Task(self._m, TIGHTEST_FORCING, images_hold=linear)
        enough = min(LOOSEST_FORCING, TOLERANCE_MARGIN * needed_reduction)
        return Task(self._steps, max(self._forcing, enough), images_hold=linear)

    def try_harder(self) -> bool:
        was_idle, self._full_effort = not self._full_effort, True
        return was_idle

    def relax(self) -> None:
        self._full_effort = False

    def misled(self) -> None:
        """`review` judges the window by the same model error."""

    def review(self, proposal: Proposal, accepted: Accepted) -> None:
        eta, mu = proposal.eta, accepted.model_error
        if accepted.backtracked:
            self.distrust("backtracking")
            self._resize(0.5)
            self._forcing = FIRST_FORCING
            return
        if mu < TRUSTED:
            self._resize(4 if mu < LINEAR else 2)
        elif mu > DISTRUSTED:
            self._resize(0.5)
        holds = mu < eta
        forcing = FORCE * mu if holds else 0.5 * accepted.ratio * accepted.ratio
        self._forcing = min(max(forcing, TIGHTEST_FORCING), LOOSEST_FORCING)
        self.keep_jacobian = mu < KEEP * eta or mu < CHORD
        if mu > STALE * eta:
            self._renew_window(proposal.inner_steps)

    def _resize(self, factor: float) -> None:
        if self._nested:
            self._steps = min(self._m, max(FIRST_STEPS, int(factor * self._steps)))

    def _renew_window(self, inner_steps: int) -> None:
        """A direction costs one product to refresh, which pays if it took many to find."""
        count = min(REFRESH, inner_steps // REFRESH_STEPS)
        if inner_steps >= 12 and count:
            self.slots_to_refresh = self._window.slots_by_age()[-count:]
        else:
            self._window.restart("stale model")
