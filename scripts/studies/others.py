"""Programs that others wrote, from the reports of `nlkrylov compare --json`. It runs nothing.

A report of `nlkrylov tune --json` with the same name, in the subfolder `tuned`, joins its row.
"""

import json
import statistics
from functools import partial

from .report import summary

#: The seconds of Newton's solves up to which `compare` takes any difference for noise.
BRIEF = 0.02
WORK = "residuals", "assemblies", "set_ups", "pc_applications"


def _read(path):
    try:
        report = json.loads(path.read_text(encoding="utf-8"))
        if report["time_ratio"] is None:
            return {"verdict": report["verdict"]}
        totals = {
            side: {k: sum(s[side][k] for s in report["solvers"]) for k in ("solves", *WORK)}
            for side in ("newton", "ours")
        }
        kept = "seconds", "time_ratio", "largest_difference", "same_answers", "verdict"
        return {key: report[key] for key in kept} | {"work": totals} | _read_tuned(path)
    except (OSError, ValueError, KeyError, TypeError):
        raise SystemExit(f"{path} is no report of `nlkrylov compare --json`") from None


def _read_tuned(path):
    if not (tuned := path.parent / "tuned" / path.name).exists():
        return {}
    report = json.loads(tuned.read_text(encoding="utf-8"))
    winners = (c["name"] for c in report["candidates"] if c["options"] == report["options"])
    return {"tuned": report["time_ratio"], "winner": next(winners, "Newton")}


def cases(plan):
    return {path.stem: partial(_read, path) for path in sorted(plan.reports.glob("*.json"))}


def _row(name, report):
    if "work" not in report:
        return {"program": name, "remark": report["verdict"]}
    work = {side: " / ".join(str(w[k]) for k in WORK) for side, w in report["work"].items()}
    difference = report["largest_difference"]
    return {
        "program": name,
        "solves": report["work"]["newton"]["solves"],
        "newtonls, s": f"{report['seconds']['newton']:.3f}",
        "GCRO, s": f"{report['seconds']['ours']:.3f}",
        "over newtonls": float(report["time_ratio"]),
        "GCRO's residuals / assemblies / set-ups / PC applications": work["ours"],
        "those of newtonls": work["newton"],
        "largest difference": "not finite" if difference is None else f"{difference:.0e}",
        "tuned over newtonls": report.get("tuned"),
        "tune's choice": report.get("winner"),
        "remark": None if report["same_answers"] else report["verdict"],
    }


def rows(results):
    table = {name: _row(name, report) for name, report in results.items()}
    timed = [name for name in table if "work" in results[name]]
    longer = [name for name in timed if results[name]["seconds"]["newton"] > BRIEF]
    figures = {"geometric mean": statistics.geometric_mean, "median": statistics.median}
    summaries = [
        summary(f"{figure}, {len(names)} {label}", function, [table[name] for name in names])
        for label, names in (("in all", timed), (f"over {1e3 * BRIEF:.0f} ms", longer))
        for figure, function in (figures | {"worst": max}).items()
        if names
    ]
    return [*(table[name] for name in timed + sorted(table.keys() - timed)), *summaries]


def ratios(results):
    """The bars of the plot, from the best to the worst."""
    timed = {name: report for name, report in results.items() if "work" in report}
    bars = {}
    for name, report in sorted(timed.items(), key=lambda item: item[1]["time_ratio"]):
        name += f" (under {1e3 * BRIEF:.0f} ms)" * (report["seconds"]["newton"] <= BRIEF)
        name += {True: "", False: " (other answers)", None: " (other steps)"}[
            report["same_answers"]
        ]
        bars.setdefault("over newtonls", {})[name] = report["time_ratio"]
        if "tuned" in report:
            bars.setdefault("tuned over newtonls", {})[name] = report["tuned"]
    return bars
