"""Line searches along x - α·d: the paper's, the default one, and PETSc's if the user chose it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from . import _petsc
from .step import Accepted, Proposal
from .system import Point, System
from .workspace import Workspace

#: The paper's c₁.
SUFFICIENT_DECREASE = 1e-3
#: Trials for a step from old information, which is cheaper to replace than to shorten,
FEW_TRIALS = 3
#: and for a fresh step.
MANY_TRIALS = 20

_EVENT = PETSc.Log.Event("NLKrylovSearch")


class Search:
    """Leaves the point that it accepts in the workspace's `trial`."""

    #: Whether the last residual call of a search that succeeds is known to be at that point.
    ends_at_trial = True

    def __init__(self, system: System, work: Workspace) -> None:
        self._system, self._work = system, work

    def run(self, proposal: Proposal, trials: int) -> Accepted | None:
        with _EVENT:
            return self._search(proposal, trials)

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        raise NotImplementedError

    def _try(self, length: float) -> tuple[Accepted, float]:
        now, trial = self._work.now, self._work.trial
        trial.x.waxpy(-length, self._work.step, now.x)
        self._system.evaluate(trial.x, trial.f)
        return self._measure(length)

    def _measure(self, length: float) -> tuple[Accepted, float]:
        """The trial's figures and ⟨f, f₊⟩/‖f‖², in one reduction."""
        work = self._work
        now, trial, error = work.now, work.trial, work.space.scratch
        error.waxpy(-1.0, work.model, trial.f)
        pairs = (trial.f, trial.f), (error, error), (trial.x, trial.x), (trial.f, now.f)
        *squares, overlap = (float(d[0].real) for d in work.space.dots(*pairs))
        trial.norm, error_norm, x_norm = (math.sqrt(abs(square)) for square in squares)
        # A residual can be finite where x is not.
        ratio = trial.norm / now.norm if math.isfinite(x_norm) else math.nan
        figures = Accepted(length, ratio, error_norm / now.norm, x_norm, backtracked=length != 1)
        return figures, overlap / now.norm / now.norm


class Armijo(Search):
    """The paper's search: a descent check, halving, and a first length that it remembers."""

    _first_length = 1.0

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        length = first = self._first_length
        trial, overlap = self._try(length)
        slope = (1 - overlap) / length  # the paper's ζ over ‖f‖²
        if not math.isfinite(slope):
            slope = 1 - proposal.eta**2
        elif slope < 0:
            self._work.step.scale(-1.0)
            slope = -slope
            trial, _ = self._try(length)
        # The paper shortens any step, whatever it rests on.
        halvings = MANY_TRIALS if trials > 1 else 0
        while not (trial.ratio < 1 and trial.ratio**2 <= 1 - SUFFICIENT_DECREASE * length * slope):
            if not halvings:
                return None
            halvings, length = halvings - 1, length / 2
            trial, _ = self._try(length)
        self._first_length = min(1.0, 2 * first) if length == first else first / 2
        return trial


class Backtracking(Search):
    """Armijo's test with the model's slope, from the full step down by quadratic interpolation."""

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        length, slope = 1.0, max(1 - proposal.eta**2, 0.0)
        for _ in range(trials):
            trial, _ = self._try(length)
            if trial.ratio < 1 and trial.ratio**2 <= 1 - SUFFICIENT_DECREASE * length * slope:
                return trial
            excess = trial.ratio * trial.ratio - 1 + 2 * length * slope
            best = length * slope / excess if math.isfinite(excess) and excess > 0 else 0.25
            length *= min(max(best, 0.1), 0.5)
        return None


class Hook(Backtracking):
    """A trust region in the Krylov space that the inner solve has built. It costs no product."""

    _radius = math.inf

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        work = self._work
        projected = work.arnoldi.projected if work.arnoldi and proposal.fresh else None
        if projected is None:
            return super()._search(proposal, trials)
        newton = projected.minimiser()
        full = float(np.linalg.norm(newton))
        for _ in range(trials):
            gamma = newton if full <= self._radius else projected.hook(self._radius)
            size = float(np.linalg.norm(gamma))
            work.restep(gamma)
            expected = 1 - (work.space.norms(work.model)[0] / work.now.norm) ** 2
            if not (expected > 0 and size > 0):
                break
            trial, _ = self._try(1.0)
            quality = (1 - trial.ratio * trial.ratio) / expected
            if quality > SUFFICIENT_DECREASE:
                self._radius = size * (2 if quality > 0.75 else 1 if quality > 0.25 else 0.5)
                return replace(trial, length=size / full, backtracked=size < full)
            self._radius = size / 4
        self._radius = math.inf
        return None


class FullStep(Search):
    """Takes the step, uphill if need be. Only the edge of the domain shortens it."""

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        for attempt in range(trials):
            trial, _ = self._try(0.25**attempt)
            if math.isfinite(trial.ratio):
                return trial
        return None


class PetscSearch(Search):
    """The SNES's own line search, with the application's pre- and post-checks."""

    ends_at_trial = False

    def _search(self, proposal: Proposal, trials: int) -> Accepted | None:
        system, work = self._system, self._work
        system.affordable_products(1)
        system.show(work.now)
        system.strayed()
        search = _petsc.LineSearch(system.snes)
        length = search.apply(system.solution, system.function, work.now.norm, work.step)
        work.trial.assign(Point(system.solution, system.function))
        if length is None:
            work.trial.norm = work.space.norms(work.trial.f)[0]
            return None
        trial, _ = self._measure(length)
        # `basic` takes any step. That is the user's wish for Newton's step, not for a stale one.
        acceptable = trial.ratio < 1 or (proposal.fresh and math.isfinite(trial.ratio))
        return trial if acceptable else None
