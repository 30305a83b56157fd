"""Default GCRO against its best-tuned peers. Writes benchmark.md, .json and .png.

With no part named, it runs those that this environment allows. Results join those already in the
output folder, so parts can come from different environments. Only fem, iterative and differenced
run under mpiexec; large and scale start ranks of their own. The part others also writes others.png.
"""

import importlib.util
import json
import platform
import sys
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI  # before PETSc, whose wheels find the MPI library only once it is loaded
from studies import (
    differenced,
    evaluations,
    fem,
    large,
    methods,
    others,
    overhead,
    plots,
    race,
    recycling,
    scale,
    sequences,
    times,
    tutorials,
)
from studies.plan import Plan, add_options, is_named
from studies.report import command_line, table

# isort: split
from petsc4py import PETSc


class Part(NamedTuple):
    """One table of the benchmark."""

    #: From a Plan, the function that measures each workload, by the workload's name.
    cases: Callable
    #: From those functions' results, by the same names, the rows of the table.
    rows: Callable
    #: That of its panel in the plot, if it has one.
    heading: str = ""


PARTS = {
    "others": Part(others.cases, others.rows, "Time in the solves of others' programs"),
    "fem": Part(fem.cases, fem.rows, "Time of finite-element solves"),
    "iterative": Part(fem.iterative_cases, fem.rows, "Time under iterative solvers"),
    "differenced": Part(differenced.cases, differenced.rows, "Time under -snes_mf_operator"),
    "sequences": Part(sequences.cases, sequences.rows, "LinearGCRO's time in KSPSolve"),
    "methods": Part(methods.cases, methods.rows, "Time of each class, under cheap PCs"),
    "large": Part(large.cases, large.rows),
    "overhead": Part(overhead.cases, overhead.rows),
    "evaluations": Part(evaluations.cases, evaluations.rows, "Evaluations to 1e-10, matrix-free"),
    "times": Part(times.cases, race.rows, "Time in SNESSolve, PETSc's C tutorials"),
    "bounds": Part(times.bounded_cases, race.rows, "Time in SNESSolve, with bounds"),
    "recycling": Part(recycling.cases, recycling.rows),
    "scale": Part(scale.cases, scale.rows),
}
WORLD = MPI.COMM_WORLD


def _lack(part, plan):
    """What the part needs and does not have here, if anything."""
    has_dolfinx, under_hypre = (
        importlib.util.find_spec("dolfinx"),
        ("iterative", "differenced", "large", "sequences"),
    )
    if part == "others" and not plan.reports:
        return "--reports FOLDER"
    if part in ("fem", *under_hypre) and not has_dolfinx:
        return "DOLFINx"
    if part in under_hypre and not PETSc.Sys.hasExternalPackage("hypre"):
        return "a PETSc with hypre"
    if WORLD.size > 1 and part not in ("fem", "iterative", "differenced"):
        return "to be started without mpiexec"
    is_compiled = part in ("times", "bounds", "scale") or (part == "methods" and not has_dolfinx)
    if is_compiled and not tutorials.are_available():
        return "PETSc's headers and tutorials, with mpicc and pkg-config"
    return None


def _say(text):
    if WORLD.rank == 0:
        print(text, file=sys.stderr, flush=True)


def _stop(text):
    _say(text)
    sys.exit(1)


def _select(arguments, plan):
    """The functions to run, by part and workload."""
    if plan.reports and not any(plan.reports.glob("*.json")):
        _stop(f"--reports: there is no JSON file in {plan.reports}")
    cases = {}
    for part in arguments.parts:
        if not (lack := _lack(part, plan)):
            cases[part] = PARTS[part].cases(plan)
        elif arguments.are_named:
            _stop(f"cannot run {part}: it needs {lack}")
        else:
            _say(f"leaving out {part}: it needs {lack}")
    if arguments.only:
        names = list(dict.fromkeys(name for part in cases.values() for name in part))
        for wanted in arguments.only:
            if not any(is_named(name, wanted) for name in names):
                _stop(f"--only: no workload is named {wanted!r}; there are: {'; '.join(names)}")
        chosen = {name for name in names if any(is_named(name, w) for w in arguments.only)}
        cases = {
            p: {n: c[n] for n in c if n in chosen} for p, c in cases.items() if chosen & set(c)
        }
    return cases or _stop("no part can run here")


def _load(path):
    """Results by title, and under "runs" where and how each was measured."""
    try:
        results = json.loads(path.read_text()) if path.exists() else {"runs": {}}
        for title in _titles(results):
            _section(results, title)
        return results
    except (ValueError, AttributeError, LookupError, TypeError):
        return _stop(f"{path} does not hold results of this benchmark: move it, or use --output")


def _titles(results):
    runs = results["runs"]
    return sorted(runs, key=lambda t: (list(PARTS).index(runs[t]["part"]), runs[t]["ranks"]))


def _section(results, title):
    run = results["runs"][title]
    note = f"PETSc {run['PETSc']} on {run['machine']}" + ", at --quick sizes" * run["quick"]
    if run["peers"]:
        note += f", with only the first {run['peers']} of the tuned peers"
    if run["part"] == "others":
        note = "From the reports of `nlkrylov compare`"
    return f"{table(title, PARTS[run['part']].rows(results[title]))}\n{note}.\n"


def _panel(results, title):
    """A heading, and the table's ratios by column and workload."""
    name, result = results["runs"][title]["part"], results[title]
    heading, series = PARTS[name].heading + title.removeprefix(name), {}
    if name == "others":
        return heading, others.ratios(result)
    for workload, row in zip(result, PARTS[name].rows(result) if PARTS[name].heading else []):
        for column in ["over fewest of a peer"] if name == "evaluations" else row:
            if isinstance(row[column], float):
                series.setdefault(column, {})[workload] = row[column]
    return heading, series


def _record(folder, part, result, plan, is_partial):
    # Read afresh: another environment may have finished a part in the meantime.
    results = _load(folder / "benchmark.json")
    sized = f", size {plan.size:g}" * (part in ("iterative", "sequences"))
    title = part + sized + f", {WORLD.size} ranks" * (WORLD.size > 1)
    run = {
        "part": part,
        "ranks": WORLD.size,
        "quick": plan.quick,
        "peers": plan.peers if part in ("fem", "iterative") else None,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "machine": platform.machine(),
    }
    earlier = results[title] if is_partial and results["runs"].get(title) == run else {}
    results[title], results["runs"][title] = earlier | result, run
    (folder / "benchmark.json").write_text(json.dumps(results, indent=1))
    text = "\n".join(_section(results, title) for title in _titles(results))
    (folder / "benchmark.md").write_text(text, encoding="utf-8")
    panels = [panel for t in _titles(results) if (panel := _panel(results, t))[1]]
    plots.draw(panels, folder / "benchmark.png")
    if part == "others" and others.ratios(results[title]):
        plots.draw(panels[:1], folder / "others.png")
    print(_section(results, title), flush=True)


def main():
    arguments = command_line(__doc__, PARTS, add_options)
    plan = Plan.from_arguments(arguments)
    _load(arguments.output / "benchmark.json")  # to object before the measuring, not after
    for part, cases in _select(arguments, plan).items():
        result = {name: measure() for name, measure in cases.items()}
        if WORLD.rank == 0:
            _record(arguments.output, part, result, plan, is_partial=bool(arguments.only))


if __name__ == "__main__":
    main()
