"""Records made of plain numbers, and a stand-in for the loop around a policy."""

from snes_nlkrylov.policy.memory import Memory
from snes_nlkrylov.policy.policy import Policy
from snes_nlkrylov.policy.rules import Rules
from snes_nlkrylov.records import (
    PLAIN_FRAME,
    Method,
    Origin,
    PcKind,
    Point,
    Situation,
    Step,
    Trial,
    Verdict,
    WindowUse,
)

GCR = Method(use=WindowUse.NONE, nested=False)
GCRO = Method(use=WindowUse.DEFLATE)
LGMRES = Method(use=WindowUse.AUGMENT)
ORTHOMIN = Method(use=WindowUse.NONE, nested=False, minimises=True)

#: The rules of applications that assemble, by their preconditioner.
ILU = {"assembles": True, "pc": PcKind.CHEAP, "weighs": True, "can_shift": False}
AMG = {**ILU, "pc": PcKind.DEAR}
LU = {**ILU, "pc": PcKind.DIRECT}
#: A start at the last root.
GOES_ON = {"jump_over_root": 0.0, "jump_over_step": 0.0}


def rules(**fields):
    return Rules(**{"method": GCRO, **fields})


def point(norm, weighted=False):
    vectors = {"x": None, "f": None, "g": None}
    norms = {"norm": norm, "level": norm, "merit": norm}
    return Point(**vectors, **norms, frame=PLAIN_FRAME, serial=0, is_weighted=weighted)


def step(**fields):
    usual = {"inner_steps": 4, "eta": 0.05, "gain": 0.9, "norm": 1.0, "x_norm": 1.0, "fresh": True}
    return Step(vector=None, model=None, **{**usual, **fields})


def accepted(ratio=0.5, norm=None, weighted=False, length=1.0, **fields):
    """`ratio` is that of the merits, and `norm` the new ‖f‖ if that is another number."""
    fields = {"x_norm": 1.0, "backtracked": length != 1, **fields}
    there = point(ratio if norm is None else norm, weighted)
    return Trial(verdict=Verdict.ACCEPTED, point=there, length=length, ratio=ratio, **fields)


def rejected(**fields):
    return Trial(verdict=Verdict.REJECTED, **fields)


def deferred(eta):
    return Trial(verdict=Verdict.DEFERRED, length=1.0, ratio=eta)


class Driver:
    """Calls a policy in the loop's order, and keeps track of ‖f‖ as the loop would."""

    def __init__(self, norm=1.0, rtol=1e-8, memory=None, time_step=0.0, **fields):
        self.rules, self.memory = rules(**fields), memory or Memory()
        self.memory.begin_solve(self.rules.pc, "", time_step)
        self.policy = Policy(self.rules, self.memory)
        self.norm, self.target, self._anchor = norm, rtol * norm, None
        #: The plans so far, and the norms at which iterations began.
        self.plans, self.reported = [], []

    @property
    def is_complete(self):
        return self.policy.iteration_is_complete

    def plan(self, **facts):
        if self.is_complete:
            norms = {"norm": self.norm, "level": self.norm, "target": self.target}
            self.policy.begin_iteration(Situation(iteration=len(self.reported), **norms, **facts))
            self.reported.append(self.norm)
        plan = self.policy.plan()
        if plan.origin is Origin.NEW_ANCHOR:
            self._anchor = self.norm
        elif plan.origin is Origin.ANCHOR:
            self.norm = self._anchor
        self.plans.append(plan)
        return plan

    def observe(self, step, trial):
        self.policy.observe(step, trial)
        if trial.point:
            self.norm = trial.point.norm

    def accept(self, ratio, step=None, norm=None, **fields):
        """One pass whose step is taken. Returns its plan."""
        plan = self.plan()
        norm = ratio * self.norm if norm is None else norm
        self.observe(step or _USUAL, accepted(ratio, norm, plan.weighted, **fields))
        return plan

    def reject(self, step=None, **fields):
        plan = self.plan()
        self.observe(step or _USUAL, rejected(**fields))
        return plan


_USUAL = step()
