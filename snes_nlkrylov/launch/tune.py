"""`nlkrylov tune`: races the candidates, and writes the fastest with Newton's answers to a file."""

import itertools
import os
import shlex
import tempfile
import time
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
_NEWTON = Candidate(())
_UNCHECKED = {
    Risk.FINAL_JACOBIAN: "final_jacobian false does not suit a program that reads the matrix or "
    "the PC after a solve, as for an adjoint.",
    Risk.NEWTONS_PATH: "A lag or forcing may leave Newton's root, or fail, on other inputs.",
}


class Tournament:
    """The runs of all candidates on one program."""

    def __init__(self, comparison: Comparison, deadline: float) -> None:
        self._comparison, self._deadline = comparison, deadline
        self.entries: list[tuple[Candidate, list[Trial]]] = []
        #: The names of those for which there was no time.
        self.left_out: list[str] = []

    def result(self, candidate: Candidate) -> Result:
        return self._comparison.result(candidate.name, self._trials(candidate))

    def _trials(self, candidate: Candidate) -> list[Trial]:
        return next(trials for entry, trials in self.entries if entry is candidate)

    def _run(self, candidate: Candidate) -> None:
        Path(self._comparison.launch.options_file).write_text("\n".join(candidate.lines) + "\n")
        longest = max(trial.seconds for trial in self._comparison.newtons)
        trial = self._comparison.run(candidate.name, "", _PATIENCE * longest + _PATIENCE_SECONDS)
        self._trials(candidate).append(trial)

    def _has_time_for(self, runs: int) -> bool:
        return time.monotonic() + runs * self._comparison.newtons[0].seconds < self._deadline

    def _enter(self, candidate: Candidate) -> None:
        # The winner's second run, and Newton's beside it, must fit too.
        if self.entries and not self._has_time_for(3):
            self.left_out.append(candidate.name)
            return
        self.entries.append((candidate, []))
        self._run(candidate)

    def _winners(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that beat Newton with its answers. The fastest is first, unless a more careful
        one is within the noise of it."""
        results = [(candidate, self.result(candidate)) for candidate in candidates]
        races = [(c, r.race) for c, r in results if r.race.is_won and not r.agreement.fault]
        races.sort(key=lambda entry: entry[1].ratio)
        equals = [c for c, race in races if race.ratio <= races[0][1].ratio * (1 + race.noise)]
        return sorted(equals, key=lambda c: c.risk) + [c for c, _ in races if c not in equals]

    def find_winner(self) -> Candidate:
        """Try each suggested row alone, then the best of each kind together."""
        self._enter(default := Candidate((DEFAULT,)))
        newton, traits = self._comparison.newtons[0], _traits_of_default(self.result(default))
        for row in itertools.islice(suggest(self._comparison.warm_up, newton, traits), MOST_ROWS):
            self._enter(row)
        best_of_kind: dict[str, Candidate] = {}
        for candidate in self._winners([candidate for candidate, _ in self.entries]):
            best_of_kind.setdefault(candidate.rows[0].kind, candidate)
        # Under a lag we leave the solves to PETSc, so ours and a lag exclude each other.
        for excluded in (OURS, LAG) if OURS in best_of_kind else (OURS,):
            if len(parts := [c for kind, c in best_of_kind.items() if kind != excluded]) > 1:
                self._enter(Candidate.joining(parts))
        return self._confirm(self._winners([candidate for candidate, _ in self.entries]))

    def _confirm(self, winners: list[Candidate]) -> Candidate:
        """The best of many single runs owes something to luck, so it must win again."""
        finalists = winners[: _FINALISTS if self._has_time_for(_FINALISTS + 1) else 1]
        for _ in range(MOST_TURNS - 1):
            if finalists:
                self._comparison.run_newton()
            for candidate in finalists:
                self._run(candidate)
            finalists = [c for c in finalists if not self.result(c).agreement.fault]
            if (winners := self._winners(finalists)) or not self._has_time_for(len(finalists) + 1):
                break
        return winners[0] if winners else _NEWTON


def _traits_of_default(default: Result) -> set[str]:
    solves = default.trial.solves
    held_back = sum(solve.seconds for solve in solves if solve.level == "plain")
    traits = {
        "default fails": default.agreement.fault or default.race.is_lost,
        "default holds back": 2 * held_back > sum(solve.seconds for solve in solves),
    }
    return {name for name, holds in traits.items() if holds}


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
        tournament = Tournament(comparison, deadline)
        return _conclude(comparison, tournament, tournament.find_winner(), output)

    with tempfile.NamedTemporaryFile(prefix="nlkrylov-") as scratch:
        launch.options_file = scratch.name
        return conduct("tune", json_path, runs)


def _conclude(
    comparison: Comparison, tournament: Tournament, winner: Candidate, output: str
) -> Report:
    """Print the table, write the file, and return the report."""
    newton, command = comparison.newtons[0], shlex.join(comparison.launch.command)
    results = [(candidate, tournament.result(candidate)) for candidate, _ in tournament.entries]
    if winner is _NEWTON:
        report = {"same_answers": True, "time_ratio": 1.0, "best_command": command}
        gain = "nothing gains beyond the noise, so the file leaves the program to Newton"
    else:
        report = as_json(newton, result := tournament.result(winner))
        report["best_command"] = f"nlkrylov run --options {shlex.quote(output)} {command}"
        gain = f"{winner.name}: {sentence(result)}"
    notes = [*_table(results), "", "Only this input has been checked, and only the solutions."]
    notes += [text for risk, text in _UNCHECKED.items() if risk in {r.risk for r in winner.rows}]
    if tournament.left_out:
        notes.append(f"There was no time for: {'; '.join(tournament.left_out)}.")
    print("", *notes, "", sep="\n")
    comments = "\n".join([f"The command: {command}", "", *notes, gain]).splitlines()
    _write(output, [_MARK, *(f"# {line}".rstrip() for line in comments), *winner.lines])
    report["verdict"] = f"{gain}\nThe command to use: {report['best_command']}"
    report["options"] = winner.lines
    report["candidates"] = [
        {"name": c.name, "owner": c.owner, "options": c.lines, **as_json(newton, result)}
        for c, result in results
    ]
    return report


def _table(results: list[tuple[Candidate, Result]]) -> list[str]:
    newton = results[0][1].race.newton.in_solves
    rows = [("whose", "seconds", "ratio", "set-up"), ("", f"{newton:.3f}", "1.00", "Newton")]
    for candidate, (name, _, agreement, race) in results:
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
