"""Default GCRO against its best-tuned peers. Writes benchmark.md, .json and .png.

With no part named, it runs those that this environment allows. Results join those already in the
output folder, so parts can come from different environments. Only fem and iterative run under
mpiexec; large and scale start ranks of their own.
"""

import importlib.util
import json
import math
import platform
import statistics
import sys

from matplotlib.figure import Figure
from mpi4py import MPI  # before PETSc, whose wheels find the MPI library only once it is loaded
from studies import (
    bounds,
    evaluations,
    fem,
    iterative,
    large,
    overhead,
    recycling,
    scale,
    times,
    tutorials,
)
from studies.plan import Plan, add_options
from studies.report import command_line, table

# isort: split
from petsc4py import PETSc

PARTS = {
    "fem": fem,
    "iterative": iterative,
    "large": large,
    "overhead": overhead,
    "evaluations": evaluations,
    "times": times,
    "bounds": bounds,
    "recycling": recycling,
    "scale": scale,
}
WORLD = MPI.COMM_WORLD


def _lack(part):
    """What the part needs and does not have here, if anything."""
    if part in ("fem", "iterative", "large") and not importlib.util.find_spec("dolfinx"):
        return "DOLFINx"
    if part in ("iterative", "large") and not PETSc.Sys.hasExternalPackage("hypre"):
        return "a PETSc with hypre"
    if WORLD.size > 1 and part not in ("fem", "iterative"):
        return "to be started without mpiexec"
    if part in ("times", "bounds", "scale"):
        try:
            tutorials.build("ex9" if part == "bounds" else "ex5")
        except (SystemExit, FileNotFoundError):
            return "PETSc's headers and tutorials, with mpicc and pkg-config"
    return None


def _say(text, file=sys.stdout):
    if WORLD.rank == 0:
        print(text, file=file, flush=True)


def _stop(text):
    _say(text, sys.stderr)
    sys.exit(1)


def _available(parts):
    # The command line gives all parts both when none is named and when all are.
    named = parts != list(PARTS) or set(PARTS) <= set(sys.argv)
    lacks = {part: lack for part in parts if (lack := _lack(part))}
    for part, lack in lacks.items():
        if named:
            _stop(f"cannot run {part}: it needs {lack}")
        _say(f"leaving out {part}: it needs {lack}", sys.stderr)
    return [part for part in parts if part not in lacks] or _stop("no part can run here")


def _load(path):
    """Results by title, and under "runs" where and how each was measured."""
    try:
        results = json.loads(path.read_text()) if path.exists() else {}
        runs = results.get("runs", {})
        return {"runs": runs} | {title: results[title] for title in runs}
    except (ValueError, AttributeError, KeyError):
        return _stop(f"{path} does not hold results of this benchmark: move it, or use --output")


def _titles(results):
    runs = results["runs"]
    return sorted(runs, key=lambda t: (list(PARTS).index(runs[t]["part"]), runs[t]["ranks"]))


def _section(results, title):
    run = results["runs"][title]
    note = f"PETSc {run['PETSc']} on {run['machine']}" + ", at --quick sizes" * run["quick"]
    if run.get("peers"):
        note += f", with only the first {run['peers']} of the tuned peers"
    return f"{table(title, PARTS[run['part']].rows(results[title]))}\n{note}.\n"


def _over_best(figures):
    """GCRO's figure over the lowest of a peer, for each problem that a peer solved."""
    ratios = {}
    for name, by_solver in figures.items():
        if peers := [value for solver, value in by_solver.items() if value and solver != "GCRO"]:
            ratios[name] = (by_solver.get("GCRO") or math.inf) / min(peers)
    return {"best peer": ratios}


def _medians(result):
    return {
        name: {solver: statistics.median(s) for solver, s in r["seconds"].items()}
        for name, r in result.items()
    }


def _panel(run, result):
    """A heading, and GCRO's ratios by yardstick and problem; None for a part with no panel."""
    match run["part"]:
        case "fem" | "iterative":
            yardsticks = ["newtonls"] + ["best tuned peer"] * fem.has_tuned_peers(result)
            series = {
                label: {name: fem.ratios(r)[column] for name, r in result.items()}
                for column, label in enumerate(yardsticks)
            }
            ranks = f", {run['ranks']} ranks" * (run["ranks"] > 1)
            if run["part"] == "iterative":
                return f"Time under iterative solvers, size {run['size']:g}{ranks}", series
            return f"Time of finite-element solves{ranks}", series
        case "evaluations":
            counts = {name: r["evaluations"] for name, r in result.items()}
            return "Evaluations to 1e-10, matrix-free", _over_best(counts)
        case "times":
            return "Time in SNESSolve, PETSc's C tutorials", _over_best(_medians(result))
        case "bounds":
            return "Time in SNESSolve, with bounds", _over_best(_medians(result))
    return None


def _bars(axes, heading, series):
    height, longest = 0.8 / len(series), 1.4
    for index, (label, ratios) in enumerate(series.items()):
        widths = [ratio if math.isfinite(ratio) else 0 for ratio in ratios.values()]
        places = [row - 0.4 + (index + 0.5) * height for row in range(len(ratios))]
        bars = axes.barh(places, widths, height, label=f"over {label}")
        labels = [f"{width:.2f}" if width else "fails" for width in widths]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
        axes.set_yticks(range(len(ratios)), list(ratios))
        longest = max([longest, *widths])
    axes.axvline(1, color="black", linewidth=1)
    yardstick = "peer" if len(series) > 1 else label
    axes.set(title=heading, xlabel=f"default GCRO / {yardstick} (lower is better)")
    axes.set_xlim(0, (1.15 if len(series) == 1 else 1.5) * longest)  # room for labels and a legend
    axes.invert_yaxis()
    if len(series) > 1:
        axes.legend(fontsize=8)


def plot(results, path):
    panels = [p for t in _titles(results) if (p := _panel(results["runs"][t], results[t]))]
    columns, lines = min(len(panels), 2) or 1, math.ceil(len(panels) / 2) or 1
    figure = Figure(figsize=(5.5 * columns, 4.6 * lines), layout="constrained")
    for index, panel in enumerate(panels, 1):
        _bars(figure.add_subplot(lines, columns, index), *panel)
    figure.savefig(path, dpi=110)


def _record(folder, part, result, plan):
    # Read afresh: another environment may have finished a part in the meantime.
    results = _load(folder / "benchmark.json")
    sized = part == "iterative"
    title = part + f", size {plan.size:g}" * sized + f", {WORLD.size} ranks" * (WORLD.size > 1)
    results[title] = result
    results["runs"][title] = {
        "part": part,
        "ranks": WORLD.size,
        "quick": plan.quick,
        "peers": plan.peers if part in ("fem", "iterative") else None,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "machine": platform.machine(),
    } | ({"size": plan.size} if sized else {})
    (folder / "benchmark.json").write_text(json.dumps(results, indent=1))
    text = "\n".join(_section(results, title) for title in _titles(results))
    (folder / "benchmark.md").write_text(text, encoding="utf-8")
    plot(results, folder / "benchmark.png")
    print(_section(results, title), flush=True)


def main():
    arguments = command_line(__doc__, PARTS, add_options)
    plan = Plan.from_arguments(arguments)
    _load(arguments.output / "benchmark.json")  # to object before the measuring, not after
    for part in _available(arguments.parts):
        result = PARTS[part].measure(plan)
        if WORLD.rank == 0:
            _record(arguments.output, part, result, plan)


if __name__ == "__main__":
    main()
