"""Default GCRO against its best-tuned peers. Writes benchmark.md, .json and .png."""

import json
import platform
import statistics

from matplotlib.figure import Figure
from studies import evaluations, recycling, scale, times
from studies.report import command_line, table

# isort: split
from petsc4py import PETSc

PARTS = {"evaluations": evaluations, "times": times, "recycling": recycling, "scale": scale}


def _bars(axes, title, figures):
    best = {name: evaluations.best_peer(by_solver) for name, by_solver in figures.items()}
    ratios = {name: found[1] for name, found in best.items() if found}
    colours = ["tab:blue" if ratio <= 1 else "tab:orange" for ratio in ratios.values()]
    axes.bar_label(
        axes.barh(list(ratios), list(ratios.values()), color=colours), fmt="%.2f", padding=3
    )
    axes.axvline(1, color="black", linewidth=1)
    axes.set(title=title, xlabel="default GCRO / best peer (lower is better)", xlim=(0, 1.6))
    axes.invert_yaxis()


def plot(results, path):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    medians = {
        name: {solver: statistics.median(s) for solver, s in result["seconds"].items()}
        for name, result in results.get("times", {}).items()
    }
    counts = {name: r["evaluations"] for name, r in results.get("evaluations", {}).items()}
    _bars(left, "Time in SNESSolve, PETSc's C tutorials", medians)
    _bars(right, "Evaluations to 1e-10, matrix-free", counts)
    figure.savefig(path, dpi=110)


def main():
    arguments = command_line(__doc__, PARTS)
    results = {name: PARTS[name].measure(arguments.quick) for name in arguments.parts}
    text = "\n".join(table(name, PARTS[name].rows(result)) for name, result in results.items())
    machine = {"PETSc": PETSc.Sys.getVersion(), "machine": platform.machine()}
    (arguments.output / "benchmark.json").write_text(json.dumps(machine | results, indent=1))
    (arguments.output / "benchmark.md").write_text(text)
    plot(results, arguments.output / "benchmark.png")
    print(text)


if __name__ == "__main__":
    main()
