"""The presets' policies: how hard to solve inside, and how long to trust old information.

Every input is a ratio of norms, so no rule of `Adaptive` depends on the units of f or x.
"""

from __future__ import annotations

from .inner import Task, WindowUse
from .step import Accepted, Proposal
from .window import Window

#: The inner steps to start from and fall back to; twice as many if an iteration costs an assembly.
FEWEST_STEPS = 4
TIGHTEST_FORCING, LOOSEST_FORCING = 1e-6, 0.1
#: However near the outer tolerance is, an inner solve aims at this reduction.
LEAST_AIM = 0.5
#: Model errors below which the inner steps double, and above which they halve.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The part of the outer tolerance that an inner solve aims at.
TOLERANCE_MARGIN = 0.8
#: The window and the Jacobian stay while the model error is below this part of η.
STALE = 0.1
#: After this many inner steps a stale window is worth a product a direction to refresh.
WORTH_REFRESHING = 12


class Fixed:
    """The paper's policy: m inner steps, a new Jacobian each time, no restarts but the window's."""

    def __init__(self, window: Window, m: int, nested: bool, use: WindowUse) -> None:
        self._window, self._m, self._nested, self._use = window, m, nested, use
        self.keep_jacobian = False
        #: The window's slots to keep, and make exact, once the next Jacobian is in place.
        self.slots_to_refresh: list[int] | None = None

    def task(self, norm: float, target: float, linear: bool) -> Task:
        steps = self._m if self._nested else 1
        if self._use is WindowUse.AUGMENT:
            steps += self._window.capacity - self._window.size
        return Task(steps, 0.0, norm, images_hold=linear)

    def review(self, proposal: Proposal, accepted: Accepted) -> None:
        """Learn from a step whose true residual is known."""

    def predicted(self, accepted: Accepted) -> None:
        """Learn from a recycled step."""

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

    def __init__(
        self, window: Window, m: int, nested: bool, use: WindowUse, assembles: bool
    ) -> None:
        super().__init__(window, m, nested, use)
        self._fewest = FEWEST_STEPS * (2 if assembles else 1)
        self._steps = min(m, self._fewest) if nested else 1
        self._forcing = LOOSEST_FORCING
        self._full_effort = False

    def task(self, norm: float, target: float, linear: bool) -> Task:
        if self._full_effort:
            return Task(self._m, TIGHTEST_FORCING, norm, images_hold=linear, keep_basis=True)
        enough = min(LEAST_AIM, TOLERANCE_MARGIN * target / norm)
        return Task(self._steps, max(self._forcing, enough), norm, images_hold=linear)

    def try_harder(self) -> bool:
        was_idle, self._full_effort = not self._full_effort, True
        return was_idle

    def relax(self) -> None:
        self._full_effort = False

    def predicted(self, accepted: Accepted) -> None:
        # What is left after a good prediction is nearly linear.
        if accepted.ratio < TRUSTED:
            self._resize(self._m)
            self._forcing = max(0.1 * accepted.ratio, TIGHTEST_FORCING)

    def misled(self) -> None:
        """`review` judges the window by the same model error."""

    def review(self, proposal: Proposal, accepted: Accepted) -> None:
        eta, mu = proposal.eta, accepted.model_error
        if accepted.backtracked:
            self.distrust("backtracking")
            self._resize(0.5)
            self._forcing = LOOSEST_FORCING
            return
        if mu < TRUSTED:
            self._resize(2)
        elif mu > DISTRUSTED:
            self._resize(0.5)
        # Solve a little past the model's accuracy; where that rules, follow Eisenstat and Walker.
        forcing = 0.1 * mu if mu < eta else 0.9 * accepted.ratio * accepted.ratio
        self._forcing = min(max(forcing, TIGHTEST_FORCING), LOOSEST_FORCING)
        stale = mu > STALE * eta
        # Under a strong preconditioner one more step is far cheaper than another set-up.
        cheap_steps = mu < TRUSTED and proposal.inner_steps <= self._fewest
        self.keep_jacobian = not stale or cheap_steps
        if stale and proposal.inner_steps >= WORTH_REFRESHING:
            self.slots_to_refresh = self._window.slots_by_age()[-proposal.inner_steps :]
        elif stale:
            self._window.restart("stale model")

    def _resize(self, factor: float) -> None:
        if self._nested:
            self._steps = min(self._m, max(self._fewest, int(factor * self._steps)))
