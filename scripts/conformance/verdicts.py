"""Runs a case under Newton and under the plugin, and says where the plugin falls short."""

import math
import shlex
from dataclasses import dataclass, field

import numpy as np

from . import exceptions
from .catalogue import NEWTON_TYPES
from .ways import EMBED_PYTHON

SECONDS = 120
_MOST_SOLVES = 5000
_AGREEMENT = 1e-4
_MARGIN = 1.5
_ACCURATE = (
    "-{0}snes_rtol 1e-13 -{0}snes_stol 1e-13 -{0}snes_atol 1e-50 -{0}ksp_rtol 1e-11 "
    "-{0}snes_error_if_not_converged 0"
)


@dataclass
class Verdict:
    name: str
    # Why the case says nothing about the plugin, if so.
    unfit: str = ""
    # Crashes, tracebacks and failed solves, which nothing excuses.
    faults: list[str] = field(default_factory=list)
    # More work or another solution, which exceptions.EXPLAINED may excuse.
    differences: list[str] = field(default_factory=list)
    # Our work over Newton's, by kind.
    ratios: dict[str, float] = field(default_factory=dict)


def judge(case, way, runs, newton_seconds):
    if reason := exceptions.NEWTON_IS_WRONG.get(case.name):
        return Verdict(case.name, unfit=reason)
    if not runs.programs.executable(case):
        return Verdict(case.name, unfit="it does not compile")
    newton = runs.run(case, "newton", [], newton_seconds, reuse=True)
    if reason := _why_no_standard(newton):
        return Verdict(case.name, unfit=reason)

    ours = runs.run(case, way.name, options_for(way, newton), SECONDS, launcher=way.launcher)
    if ours.status:
        if runs.run(case, "python", EMBED_PYTHON, SECONDS).status:
            return Verdict(case.name, unfit="it fails with -python alone")
        fault = "ran out of time" if ours.was_cut_off else f"exited with status {ours.status}"
        return Verdict(case.name, faults=[fault])
    if not way.launcher and "python" not in ours.types("SNES").values():
        return Verdict(case.name, unfit="it overrides -snes_type")

    verdict = Verdict(case.name, faults=list(_faults(ours, newton)))
    # A TS recovers from a failed solve. Anywhere else, it leaves nothing to compare with:
    # Newton has stopped where our last resorts begin, and they may find the root.
    if newton.events["TSStep"] or not newton.failed_solves:
        verdict.ratios = {k: n / newton.work[k] for k, n in ours.work.items() if n * newton.work[k]}
        verdict.differences += _other_solution(case, runs, ours, newton)
        verdict.differences += excess_work(ours.work, newton.work)
    return verdict


def options_for(way, newton):
    return [*way.options, *_in_place_of(newton, way.for_each_prefix)]


def _newton_prefixes(record):
    return [prefix for prefix, kind in record.types("SNES").items() if kind in NEWTON_TYPES]


def _in_place_of(newton, options):
    return [w for prefix in _newton_prefixes(newton) for w in shlex.split(options.format(prefix))]


def _why_no_standard(newton):
    if newton.status:
        return "it is too slow" if newton.was_cut_off else "it fails without the plugin"
    if not (_newton_prefixes(newton) and newton.events["SNESSolve"]):
        return "it makes no Newton solve"
    if newton.events["SNESSolve"] > _MOST_SOLVES:
        return "it makes too many solves"
    return ""


def _faults(ours, newton):
    if "Traceback" in ours.output:
        yield "printed a traceback"
    if "no solve was served" in ours.output:
        yield "had no solve served"
    if ours.failed_solves > _MARGIN * newton.failed_solves:
        yield f"{ours.failed_solves} solves failed (Newton {newton.failed_solves})"


def _other_solution(case, runs, ours, newton):
    """Both runs stop at a tolerance, so a more accurate one decides if they disagree."""
    # After other time steps, the last solutions may belong to different times.
    is_comparable = newton.solution.size and ours.time_steps == newton.time_steps
    if not is_comparable or case.name.startswith(tuple(exceptions.NO_UNIQUE_SOLUTION)):
        return []
    gap = _error(ours.solution, newton.solution)
    if gap <= _AGREEMENT:
        return []
    accurate = runs.run(case, "accurate", _in_place_of(newton, _ACCURATE), SECONDS, reuse=True)
    if accurate.status or accurate.failed_solves:
        return [f"solution {gap:.1e} from Newton's, with no accurate run to decide"]
    our_error, newtons_error = (_error(run.solution, accurate.solution) for run in (ours, newton))
    if our_error <= _AGREEMENT or our_error <= 10 * newtons_error:
        return []
    return [f"error in the solution {our_error:.1e} (Newton {newtons_error:.1e})"]


def _error(vector, standard):
    """Relative, unless the standard is nearly zero. NaN passes no comparison."""
    if vector.shape != standard.shape:
        return math.nan
    return np.linalg.norm(vector - standard) / max(np.linalg.norm(standard), _AGREEMENT)


def excess_work(ours, newton):
    """The kinds of work that are well above Newton's, unless a saving in another pays for it."""
    if any(count and _MARGIN * count <= newton[kind] for kind, count in ours.items()):
        return []
    return [
        f"{count} {kind} (Newton {newton[kind]})"
        for kind, count in ours.items()
        if count > _MARGIN * newton[kind] and count - newton[kind] > 2
    ]
