"""`nlkrylov tune`: races the candidates, and writes the fastest with Newton's answers to a file."""

import itertools
import math
import os
import shlex
import tempfile
import time
from collections import defaultdict
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from .candidates import DEFAULT, LAG, MOST_ROWS, OURS, Candidate, Risk, suggest
from .compare import as_json, sentence
from .comparison import DIFFERENT, MOST_TURNS, Comparison, NoVerdict, Report, Result, conduct
from .run import Launch, Refusal
from .trials import Trial

#: By this first line a file is known to be ours to overwrite.
_MARK = "# Written by nlkrylov tune."
#: A run has lost if it lasts this many times as long as Newton's longest, and these seconds more.
_PATIENCE, _PATIENCE_SECONDS = 1.5, 1.0
#: So many of the best are run again beside Newton.
_FINALISTS = 2
_UNCHECKED = {
    Risk.FINAL_JACOBIAN: "final_jacobian false does not suit a program that reads the matrix or "
    "the PC after a solve, as for an adjoint.",
    Risk.NEWTONS_PATH: "A lag or forcing may leave Newton's root, or fail, on other inputs.",
}


class Tournament:
    """The runs of all candidates on one program."""

    def __init__(self, comparison: Comparison, deadline: float) -> None:
        self._comparison, self._deadline = comparison, deadline
        self._trials = defaultdict[Candidate, list[Trial]](list)
        #: The names of those for which there was no time.
        self.left_out: list[str] = []

    def results(self) -> dict[Candidate, Result]:
        return {c: self._comparison.result(c.name, trials) for c, trials in self._trials.items()}

    def find_winner(self) -> Candidate:
        """Try each suggested row alone, then the best of each kind together."""
        self._run(default := Candidate((DEFAULT,)))
        traced, newton = self._comparison.warm_up, self._comparison.newtons[0]
        for row in itertools.islice(suggest(traced, newton, self.results()[default]), MOST_ROWS):
            self._enter(row)
        best_of_kind = {c.rows[0].kind: c for c in reversed(self._winners(self._trials))}
        # Under a lag we leave the solves to PETSc, so ours and a lag exclude each other.
        for excluded in (OURS, LAG) if OURS in best_of_kind else (OURS,):
            if len(parts := [c for kind, c in best_of_kind.items() if kind != excluded]) > 1:
                self._enter(Candidate.joining(parts))
        return self._confirm(self._winners(self._trials)[:_FINALISTS])

    def _confirm(self, finalists: list[Candidate]) -> Candidate:
        """The best of many single runs owes something to luck, so it must win again."""
        for _ in range(MOST_TURNS - 1) if finalists else ():
            self._comparison.newtons.append(self._comparison.run_newton())
            for candidate in finalists:
                self._run(candidate)
            if winners := self._winners(finalists):
                return winners[0]
        return Candidate(())

    def _enter(self, candidate: Candidate) -> None:
        """Run it, if that leaves the time for the finalists and Newton to run again."""
        seconds = (1 + _FINALISTS + 1) * self._comparison.newtons[0].seconds
        if time.monotonic() + seconds < self._deadline:
            self._run(candidate)
        else:
            self.left_out.append(candidate.name)

    def _run(self, candidate: Candidate) -> None:
        Path(self._comparison.launch.options_file).write_text("\n".join(candidate.lines) + "\n")
        limit = _PATIENCE * max(t.seconds for t in self._comparison.newtons) + _PATIENCE_SECONDS
        self._trials[candidate].append(self._comparison.run(candidate.name, "", limit))

    def _winners(self, among: Container[Candidate]) -> list[Candidate]:
        """Those that beat Newton with its answers: by speed, but within the noise by their risk."""
        won = {
            candidate: race
            for candidate, (_, _, agreement, race) in self.results().items()
            if candidate in among and race.is_won and not agreement.fault
        }
        best = min((race.ratio for race in won.values()), default=0.0)
        equals = [c for c, race in won.items() if race.ratio <= best * (1 + race.noise)]
        return sorted(won, key=lambda c: (c.risk if c in equals else (math.inf, 0), won[c].ratio))


def tune(
    launch: Launch, output: str, json_path: str | None, most_solves: int | None, minutes: float
) -> int:
    def runs() -> Report:
        deadline = time.monotonic() + 60 * minutes
        _check_output(output)
        comparison = Comparison(launch, most_solves)
        if comparison.scatter.fault:
            finding = f"two runs under Newton differ: {comparison.scatter.fault}"
            raise NoVerdict(f"cannot tell which answers are the same, as {finding}", DIFFERENT)
        return _hold_tournament(comparison, Tournament(comparison, deadline), output)

    with tempfile.NamedTemporaryFile(prefix="nlkrylov-") as scratch:
        launch.options_file = scratch.name
        return conduct("tune", json_path, runs)


def _hold_tournament(comparison: Comparison, tournament: Tournament, output: str) -> Report:
    """Print the table, write the file, and return the report."""
    winner, results = tournament.find_winner(), tournament.results()
    newton, command = comparison.newtons[0], shlex.join(comparison.launch.command)
    report, best = {"same_answers": True, "time_ratio": 1.0}, command
    gain = "nothing gains beyond the noise, so the file leaves the program to Newton"
    if result := results.get(winner):
        report, gain = as_json(newton, result), f"{winner.name}: {sentence(result)}"
        best = f"nlkrylov run --options {shlex.quote(output)} {command}"
    notes = [*_table(results), "", "Only this input has been checked, and only the solutions."]
    notes += [text for risk, text in _UNCHECKED.items() if risk in {r.risk for r in winner.rows}]
    if tournament.left_out:
        notes.append(f"There was no time for: {'; '.join(tournament.left_out)}.")
    print("", *notes, "", sep="\n")
    comments = "\n".join([f"The command: {command}", "", *notes, gain]).splitlines()
    _write(output, [_MARK, *(f"# {line}".rstrip() for line in comments), *winner.lines])
    return report | {
        "verdict": f"{gain}\nThe command to use: {best}",
        "best_command": best,
        "options": winner.lines,
        "candidates": [
            {"name": c.name, "owner": c.owner, "options": c.lines, **as_json(newton, result)}
            for c, result in results.items()
        ],
    }


def _table(results: dict[Candidate, Result]) -> list[str]:
    newton = next(iter(results.values())).race.newton.in_solves
    rows = [("whose", "seconds", "ratio", "set-up"), ("", f"{newton:.3f}", "1.00", "Newton")]
    for candidate, (name, _, agreement, race) in results.items():
        figures = f"{race.ours.in_solves:.3f}", f"{race.ratio:.2f}", name
        dropped = "", "", f"{name}: dropped, as {agreement.fault}"
        rows.append((candidate.owner, *(dropped if agreement.fault else figures)))
    return ["  {:8}{:>9}{:>7}  {}".format(*row) for row in rows]


def _check_output(path: str) -> None:
    """Refuse a place that cannot be written, and a file that is not ours."""
    try:
        tempfile.TemporaryFile(dir=Path(path).resolve().parent).close()
        with suppress(FileNotFoundError), open(path, errors="replace") as file:
            if file.readline().strip() != _MARK:
                raise Refusal(f"--output {path}: tune did not write this file; name another")
    except OSError as error:
        raise Refusal(f"--output {path}: {error.strerror}") from None


def _write(path: str, lines: list[str]) -> None:
    """The file appears whole or not at all."""
    _check_output(path)
    target = Path(path).resolve()
    with tempfile.TemporaryDirectory(prefix=".nlkrylov-", dir=target.parent) as folder:
        draft = Path(folder, "draft")
        draft.write_text("\n".join(lines) + "\n", "utf-8", "backslashreplace")
        os.replace(draft, target)
