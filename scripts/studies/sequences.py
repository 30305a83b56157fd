"""Time in KSPSolve over the linear systems that newtonls meets on a DOLFINx workload.

The systems are recorded, and then replayed through one matrix that is refilled for each.
"""

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from problems.options import temporary_options

from . import fem, race
from .report import progress
from .solving import NEWTON

WORKLOADS = "quench", "bending", "grains", "flame", "heat", "magnet"
OURS = "-ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO"
RECYCLING = "-ksp_type hpddm -ksp_hpddm_type gcrodr -ksp_hpddm_recycle 10"
EVENTS = {"set-ups": "PCSetUp", "applications": "PCApply"}
#: That of the reference solutions.
TIGHT_RTOL = 1e-10
#: An error may be this many times the plain solver's largest, or its rtol if that is more.
MARGIN = 10


class Solver(NamedTuple):
    """Options that override the workload's, and for how many matrices a set-up of the PC serves."""

    options: str = ""
    lag: float = 1


class Sequence:
    """The linear systems of one run of newtonls, and the means to solve them again."""

    def __init__(self, name, plan):
        from .fem_stepping import solve

        self.workload = fem.create(name, plan)
        #: Each has a right-hand side, the matrix and, if it is another, that of the PC.
        self.systems = []
        progress(f"{name}: recording")
        if not solve(self.workload, NEWTON, race.Limit(), {}, monitor=self._record):
            raise SystemExit(f"newtonls did not solve {name}")

    def _record(self, ksp, iteration, norm):
        if iteration == 0:
            A, P = ksp.getOperators()
            self.systems.append([part.copy() for part in (ksp.getRhs(), A, *[P] * (P != A))])
            self.rtol = ksp.getTolerances()[0]
            self.tests_true_norm = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED

    def replay(self, solver, limit):
        """A Run in processor time, whose answer has a row for each system; or None."""
        from .fem_stepping import counts, equip

        b, *matrices = parts = [part.copy() for part in self.systems[0]]
        ksp, x, seconds, laps, answers = PETSc.KSP().create(b.comm), b.duplicate(), 0.0, [], []
        with temporary_options(f"{self.workload.options} {solver.options}"):
            ksp.setOperators(matrices[0], matrices[-1])
            ksp.setFromOptions()
            equip(self.workload, matrices[0], ksp.pc)
            before = counts(EVENTS)
            for index, (right_side, *sources) in enumerate(self.systems):
                right_side.copy(b)
                for source, matrix in zip(sources, matrices):
                    source.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                ksp.setOperators(matrices[0], matrices[-1])  # as a SNES does for each system
                if solver.lag > 1:
                    ksp.pc.setReusePreconditioner(index % solver.lag != 0)
                x.zeroEntries()
                began = time.process_time()
                ksp.solve(b, x)
                seconds += time.process_time() - began
                if ksp.getConvergedReason() <= 0 or seconds > limit.at(index):
                    break
                laps.append(seconds)
                answers.append(x.array_r.copy())
            work = {name: count - before[name] for name, count in counts(EVENTS).items()}
            for thing in ksp, x, *parts:
                thing.destroy()
        is_complete = len(laps) == len(self.systems)
        return race.Run(seconds, work, np.array(answers), laps) if is_complete else None


def _peers(workload):
    # Fischer's first model needs a symmetric, positive definite matrix.
    model = 1 if "-ksp_type cg" in workload.options else 2
    fischer = f"-ksp_guess_type fischer -ksp_guess_fischer_model {model},10"
    guesses = {", POD guess": fem.POD, "": "", ", Fischer's guess": fischer}
    lags = {"PC lagged by 10": 10, "PC set up once": math.inf, "PC lagged by 3": 3}
    peers = {
        label + guess: Solver(f"{text} {fem.PEER_LIMITS}", lag)
        for guess, text in guesses.items()
        for label, lag in lags.items()
    }
    if PETSc.Sys.hasExternalPackage("hpddm"):
        for label, lag in ("GCRODR, PC lagged by 10", 10), ("GCRODR", 1):
            peers[label] = Solver(f"{RECYCLING} {fem.PEER_LIMITS}", lag)
    return peers


def _compare(name, plan):
    sequence = Sequence(name, plan)
    if not (reference := sequence.replay(Solver(f"-ksp_rtol {TIGHT_RTOL}"), race.Limit())):
        raise SystemExit(f"the systems of {name} have no reference solutions")
    norm = " -ksp_norm_type unpreconditioned" * sequence.tests_true_norm
    entrants, errors = {"plain": Solver(), "LinearGCRO": Solver(OURS + norm)}, {}

    def checked(solver, limit):
        if not (run := sequence.replay(solver, limit)):
            return None
        gaps, sizes = np.linalg.norm([run.answer - reference.answer, reference.answer], axis=2)
        errors[solver], run.answer = (gaps / sizes).max(), None
        if errors[solver] <= MARGIN * max(errors[Solver()], sequence.rtol):
            return run
        progress(f"{name}: an answer is off by {errors[solver]:.0e}")
        return None

    result = race.race(name, checked, entrants, plan.timings(3), _peers(sequence.workload))
    facts = {"unknowns": f"{reference.answer.shape[1]:,}", "systems": len(sequence.systems)}
    for label, solver in entrants.items():
        facts[f"largest error, {label}"] = f"{errors[solver]:.0e}" if solver in errors else ""
    for system in sequence.systems:
        for part in system:
            part.destroy()
    return result | {"facts": facts}


def cases(plan):
    return {name: partial(_compare, name, plan) for name in WORKLOADS}


def rows(results):
    return race.rows(results, plain="plain", ours="LinearGCRO")
