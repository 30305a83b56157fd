"""Time per product and memory of a fixed number of steps on matrix-free ex5, as the size grows.

At the smallest size the vectors cost next to nothing, so its time is that of Python and PETSc's
call overhead, and its memory that of the libraries.
"""

import statistics
from functools import partial

from . import tutorials
from .report import progress
from .solving import ours

#: Enough to fill the window.
STEPS = 20


def _one(unknowns, ranks, repeats):
    progress(f"{unknowns:.0e} unknowns on {ranks} rank(s)")
    n = round(unknowns**0.5)
    text = f"-da_grid_x {n} -da_grid_y {n} -par 6 -snes_mf -snes_view -memory_view {ours()}"
    # With a test, the last step would be a failure, and Newton would have its turn.
    text += f" -snes_rtol 0 -snes_stol 0 -snes_max_it {STEPS} -snes_convergence_test skip"
    logs = [tutorials.run("ex5", text, ranks) for _ in range(repeats)]
    log, products = logs[0], logs[0].number(r"(\d+) products")
    return {
        "unknowns": n * n,
        "ranks": ranks,
        "seconds per product": statistics.median(log.seconds() for log in logs) / products,
        "reductions per product": log.reductions() / products,
        "work vectors": int(log.number(r"work vectors: (\d+)")),
        "bytes": log.number(r"Maximum \(over computational time\) process memory: +total (\S+)"),
    }


def cases(plan):
    return {
        f"1e{power} unknowns, ranks={ranks}": partial(
            _one, 10**power, ranks, 1 if power > 6 else plan.timings(3)
        )
        for ranks in (1, 2)
        for power in range(3, 5 if plan.quick else 8)
    }


def rows(results):
    results, table = sorted(results.values(), key=lambda r: (r["ranks"], r["unknowns"])), []
    for result in results:
        base = next(r for r in results if r["ranks"] == result["ranks"])
        n, seconds = result["unknowns"], result["seconds per product"]
        in_vectors = (result["bytes"] - base["bytes"]) / (8 * n)
        table.append(
            {
                "unknowns": f"{n:,}",
                "ranks": result["ranks"],
                "ms per product": f"{1e3 * seconds:.2f}",
                "ns per product and unknown": f"{1e9 * seconds / n:.0f}",
                "overhead's share": f"{base['seconds per product'] / seconds:.1%}",
                "reductions per product": f"{result['reductions per product']:.2f}"
                * (result["ranks"] > 1),
                "work vectors": result["work vectors"],
                "peak MB": f"{result['bytes'] / 1e6:.0f}",
                "growth in vectors": f"{in_vectors:.0f}" * (n > 5e4),
            }
        )
    return table
