"""Reruns the experiments of the nlKrylov paper. Writes reproduction.md and one PNG a part."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from studies.experiments import EXPERIMENTS, METHODS, QUICK
from studies.report import command_line, progress, table

# isort: split
from problems.singular_2d import Singular2D

import snes_nlkrylov

COLOURS = dict(
    zip([*METHODS, "Orthomin", "Newton-Krylov", "Anderson"], (f"C{i}" for i in range(7)))
)


def _panels(rows, columns, height=3.0):
    figure = Figure(figsize=(4.2 * columns, height * rows + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure, axes, columns):
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)


def _counts(run):
    return f"{len(run.history) - 1} / {run.evaluations}" if run.solved else "–"


def convergence(experiments):
    """Iterations / evaluations of every method; – is no root within the limits."""
    (figure, panels), rows = _panels(len(experiments), 2, 2.6), []
    for (name, experiment), (left, right) in zip(experiments.items(), panels):
        problem, runs = experiment.create(), {}
        for solver, text in experiment.solvers().items():
            progress(f"{name}: {solver}")
            runs[solver] = run = experiment.run(problem, text)
            counts, norms = np.transpose(run.history)
            colour = COLOURS.get(solver.removesuffix("-A"), "black")
            style = {"color": colour, "linestyle": "--" if solver.endswith("-A") else "-"}
            left.semilogy(norms, label=solver, linewidth=1.2, **style)
            right.semilogy(counts, norms, linewidth=1.2, **style)
        rows.append({"problem": name} | {solver: _counts(run) for solver, run in runs.items()})
        nested = [
            run for solver, run in runs.items() if run.solved and solver[:3] in ("GMR", "LGM")
        ]
        limits = {"ylim": (experiment.rtol / 10, 100), "ylabel": "‖f‖/‖f₀‖", "title": name}
        longest = 2 * max(len(run.history) for run in nested)
        left.set(xlabel="iterations", xlim=(0, longest), **limits)
        right.set(
            xlabel="evaluations", xlim=(0, 1.6 * max(r.evaluations for r in nested)), **limits
        )
    _legend(figure, panels[0, 0], 5)
    return figure, rows


def bratu(experiments):
    """The first Bratu problem alone, as the README shows it."""
    return convergence({name: experiments[name] for name in ["Bratu, λ = 0.5"]})


def bounds(experiments):
    """The theory's η, μ and η + μ against the observed inexactness."""
    cases = [("Bratu, λ = 0.5", experiments["Bratu, λ = 0.5"], method) for method in METHODS]
    if cluster := experiments.get("Lennard-Jones"):
        cases += [("Lennard-Jones", replace(cluster, m=2, k=5), m) for m in METHODS[:2]]
    (figure, panels), rows = _panels(2, len(cases) // 2), []
    for (name, experiment, method), axes in zip(cases, panels.flat):
        progress(f"bounds, {name}: {method}")
        records, settings = [], {"preset": "paper", "m": experiment.m, "k": experiment.k}
        solver = getattr(snes_nlkrylov, method)(monitor=records.append, **settings)
        experiment.run(experiment.create(), "", solver)
        for key, label, style, width in (
            ("eta", "η", "c-", 4),
            ("mu", "μ", "C1-", 1.2),
            ("bound", "η + μ", "C3-", 1.2),
            ("inexactness", "observed", "k:", 1.2),
        ):
            values = [getattr(record, key) for record in records]
            axes.semilogy(np.arange(len(values)) + 1, values, style, label=label, linewidth=width)
        axes.set(title=f"{name}: {method}", xlabel="iteration", ylim=(1e-9, 10))
        axes.locator_params(axis="x", integer=True)
        rows.append(
            {
                "run": f"{name}: {method}",
                "steps": len(records),
                "with observed ≤ η + μ": sum(
                    r.inexactness <= r.bound * (1 + 1e-12) for r in records
                ),
                "with η + μ < 1": sum(r.bound < 1 for r in records),
            }
        )
    _legend(figure, panels[0, 0], 4)
    return figure, rows


def sensitivity(experiments):
    """Iterations / evaluations on Bratu, λ = 0.5, as m and k vary."""
    base, rows = experiments["Bratu, λ = 0.5"], {}
    figure, panels = _panels(2, 4)
    panels[1, 0].set_visible(False)  # GCR has no m
    studies = [(20, k) for k in (1, 4, 10)], [(m, 10) for m in (5, 10, 15, 20, 40)]
    for pairs, line in zip(studies, panels):
        for method, axes in zip(METHODS, line):
            if not axes.get_visible():
                continue
            for m, k in pairs:
                progress(f"sensitivity: {method}, m = {m}, k = {k}")
                experiment = replace(base, m=m, k=k, iterations=1000)
                run = experiment.run(experiment.create(), experiment.solvers()[method])
                axes.semilogy(
                    *np.transpose(run.history), label=f"m = {m}, " * (method != "GCR") + f"k = {k}"
                )
                rows.setdefault((m, k), {"m": m, "k": k, "GCR": ""})[method] = _counts(run)
            axes.set(title=method, xlabel="evaluations", ylabel="‖f‖/‖f₀‖")
            axes.legend()
    return figure, list(rows.values())


def singular(experiments):
    """The singular 2D problem: starts in [-0.1, 0.1]², and the mean y₊/y of the last 10 steps."""
    points = 6 if experiments is QUICK else 50
    grid = np.linspace(-0.1, 0.1, points)
    experiment = replace(experiments["Bratu, λ = 0.5"], m=2, k=2, rtol=1e-12, iterations=100)
    (figure, panels), rows = _panels(2, 2, 3.4), []
    for method, above, below in zip(METHODS[:2], *panels):
        text, iterations = experiment.solvers()[method], np.full((points, points), np.nan)
        for i, y in enumerate(grid):
            progress(f"singular map, {method}: row {i + 1} of {points}")
            for j, x in enumerate(grid):
                history = experiment.run(Singular2D(x, y), text).history
                iterations[i, j] = len(history) - 1 if history[-1][1] <= experiment.rtol else np.nan
        picture = above.imshow(iterations, origin="lower", extent=(-0.1, 0.1) * 2, vmin=10, vmax=55)
        above.set(title=f"{method}; white fails", xlabel="x₀", ylabel="y₀")
        above.locator_params(nbins=4)
        figure.colorbar(picture, label="iterations")
        row = {"method": method, "starts solved": f"{np.isfinite(iterations).mean():.1%}"}
        row["median iterations"] = f"{np.nanmedian(iterations):.0f}"
        for start in (0.1, 1), (0.001, 0.05):
            problem = Singular2D(*start)
            experiment.run(problem, text)
            below.semilogy(np.abs(problem.path)[:, 1], marker=".", label=f"from {start}")
            row[f"y₊/y from {start}"] = f"{np.prod(problem.null_space_ratios()[-10:]) ** 0.1:.3f}"
        below.semilogy(0.3 * 0.5 ** np.arange(22), "k:", label="halving")
        below.set(xlabel="iteration", ylabel="null-space error |y|")
        below.legend(loc="lower left", fontsize="small")
        rows.append(row)
    return figure, rows


def main():
    parts = {part.__name__: part for part in (convergence, bratu, bounds, sensitivity, singular)}
    arguments, tables = command_line(__doc__, parts), []
    for name in arguments.parts:
        figure, rows = parts[name](QUICK if arguments.quick else EXPERIMENTS)
        figure.savefig(arguments.output / f"{name}.png", dpi=90)
        tables.append(table(parts[name].__doc__, rows))
    (arguments.output / "reproduction.md").write_text("\n".join(tables))
    print(*tables, sep="\n")


if __name__ == "__main__":
    main()
