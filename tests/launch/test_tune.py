"""`nlkrylov tune`. Its choices are tested on made-up runs, and its real runs never on a time."""

import dataclasses
import json
import signal
import subprocess
from functools import partial
from types import SimpleNamespace

import pytest
from support import ROOT, TIME_OUT
from test_launch import NLKRYLOV, RUN, TWO_RANKS, execute, program, reported
from test_launch_compare import trial

from snes_nlkrylov.launch.candidates import MOST_ROWS
from snes_nlkrylov.launch.comparison import Comparison
from snes_nlkrylov.launch.tune import Tournament

LU = ["assembles", "petsc lu", "umfpack lu"]
GMRES = ["assembles", "iterates", "GMRES"]
LAG, FORCING, NO_FINAL = "Jacobian lagged by 3", "forcing", "no final Jacobian"


class Scripted(Comparison):
    """Each name has its trials in turn, or the seconds of those. Newton takes a second."""

    def __init__(self, folder, traits, script, **changes):
        self._script, self.names = script, []
        self._changes = {"traits": traits, "iterations": 3, **changes}
        super().__init__(SimpleNamespace(options_file=folder / "options"), None)

    def run(self, label, options, limit=None):
        entries = self._script.get(label, [1.0])
        entry = entries[min(self.names.count(label), len(entries) - 1)]
        self.names.append(label)
        return trial(entry, **self._changes) if isinstance(entry, float) else entry


def winner(folder, traits, script, deadline=float("inf"), **changes):
    comparison = Scripted(folder, traits, script, **changes)
    return Tournament(comparison, deadline).find_winner(), comparison.names


def test_the_profile_chooses_the_candidates(tmp_path):
    _, direct = winner(tmp_path, LU, {})
    _, iterative = winner(tmp_path, GMRES, {})
    _, symmetric = winner(tmp_path, [*GMRES, "symmetric"], {})
    _, linear = winner(tmp_path, LU, {}, iterations=1)
    assert {"lu by petsc", LAG} <= set(direct) and not {FORCING, "lu by mumps"} & set(direct)
    assert FORCING in iterative and "CG" not in iterative and "CG" in symmetric
    assert "Jacobian assembled once" in set(linear) - set(direct)
    assert all(len(names) <= 3 + MOST_ROWS for names in (direct, iterative, symmetric, linear))


def test_the_best_of_each_kind_run_together(tmp_path):
    both, petscs = f"lu by petsc, {NO_FINAL}", f"lu by petsc, {LAG}"
    script = {"the default": [0.8], NO_FINAL: [0.6], LAG: [0.7], "lu by petsc": [0.9]}
    best, names = winner(tmp_path, LU, script | {both: [0.3], petscs: [0.5]})
    assert (best.name, best.owner, names.count(both)) == (both, "both", 2) and petscs in names
    assert best.lines == [
        "-snes_nlkrylov true",
        "-pc_type lu",
        "-pc_factor_mat_solver_type petsc",
        "-snes_nlkrylov_final_jacobian false",
    ]


@pytest.mark.parametrize(
    "script, name",
    [
        ({LAG: [0.5], "the default": [0.8]}, LAG),
        ({LAG: [0.5], "the default": [0.52]}, "the default"),
        ({LAG: [0.5, 1.1]}, "Newton"),
        ({LAG: [0.97]}, "Newton"),
        ({LAG: [0.7], "Newton": [1.0, 0.7]}, "Newton"),
        ({LAG: [trial(0.2, off_by=1e-3)], "the default": [0.8]}, "the default"),
        ({LAG: [0.2, trial(0.2, converged=False)], "the default": [0.8]}, "the default"),
        ({LAG: [dataclasses.replace(trial(0.2), status=-11)]}, "Newton"),
        ({LAG: [dataclasses.replace(trial(0.2), was_cut_off=True)]}, "Newton"),
    ],
    ids=[
        "faster",
        "more careful",
        "luck",
        "within the noise",
        "Newton was disturbed",
        "other answers",
        "fails later",
        "crash",
        "cut off",
    ],
)
def test_which_wins(script, name, tmp_path):
    assert winner(tmp_path, LU, script)[0].name == name


def test_with_no_time_left_only_the_default_is_tried(tmp_path):
    best, names = winner(tmp_path, LU, {"the default": [0.5], LAG: [0.1]}, deadline=0)
    assert best.name == "the default" and LAG not in names


def tune(folder, *command, status=0):
    result = execute(*NLKRYLOV, "tune", "--json", "report", *command, status=status, cwd=folder)
    report = json.loads((folder / "report").read_text())
    assert result.stdout.endswith(report["verdict"] + "\n")
    return report, {each["name"]: each for each in report.get("candidates", [])}


#: Its assemblies are nearly all of its time on any machine, so the lags are always suggested.
DEAR = """
class Dear(Heat):
    def jacobian(self, *arguments):
        sum(range(300_000))
        super().jacobian(*arguments)
"""


def test_on_two_ranks_the_file_gives_newtons_answer(tmp_path):
    source = f"{DEAR}\nreport(Dear('heat_').march(8).u.norm())"
    command = *TWO_RANKS, *program(tmp_path, source)
    report, candidates = tune(tmp_path, *command)
    assert report["same_answers"] is True and candidates[LAG]["owner"] == "PETSc's"
    assert "-heat_snes_lag_jacobian 3" in candidates[LAG]["options"]
    lines = (tmp_path / "nlkrylov.options").read_text().splitlines()
    assert [line for line in lines if not line.startswith("#")] == report["options"]
    assert any(LAG in line for line in lines if line.startswith("#"))
    tuned = reported(*RUN, "--options", "nlkrylov.options", *command, cwd=tmp_path)
    assert tuned == pytest.approx(reported(*command), rel=1e-7)


def test_a_c_program_and_a_second_run_over_the_file(build, tmp_path):
    command = build(ROOT / "examples/bratu.c"), "-da_grid_x", "50", "-da_grid_y", "50"
    tune(tmp_path, "--output", "found", "--minutes", "1e-9", *command)
    assert "There was no time for" in (tmp_path / "found").read_text()
    _, candidates = tune(tmp_path, "--output", "found", *command)
    assert "There was no time for" not in (tmp_path / "found").read_text()
    assert FORCING in candidates
    outputs = [execute(*words, *command, cwd=tmp_path) for words in ([], [*RUN, "--options=found"])]
    newton, ours = (float(each.stdout.split("=")[1]) for each in outputs)
    assert ours == pytest.approx(newton, rel=1e-6)


def test_what_changes_the_answer_or_hangs_is_dropped(tmp_path):
    source = f"""{DEAR}
import time
heat = Dear()
for _ in range(6):
    heat.source += 0.01 * heat.march(1).jacobians
    if heat.jacobians == 1 and heat.snes.its > 1:
        time.sleep(1000)
"""
    report, candidates = tune(tmp_path, *program(tmp_path, source))
    assert "cut off" in candidates["Jacobian lagged by 10"]["verdict"]
    assert all(not c["same_answers"] for name, c in candidates.items() if "lagged" in name)
    assert report["same_answers"] is True and "lag" not in " ".join(report["options"])


def test_a_candidate_that_crashes_in_its_first_solve_is_dropped(tmp_path):
    source = f"""{DEAR}
import os
heat = Dear()
def residual(snes, u, f):
    if snes.its > heat.jacobians:
        os._exit(9)
    heat.residual(snes, u, f)
heat.snes.setFunction(residual, heat.u.duplicate())
heat.source = 200
heat.march(4)
"""
    report, candidates = tune(tmp_path, *program(tmp_path, source))
    assert candidates["Jacobian lagged by 10"]["seconds"]["ours"] == 0
    assert report["same_answers"] is True and "lag" not in " ".join(report["options"])


def test_no_file_is_written_without_a_standard(tmp_path):
    source = "import os\nheat = Heat()\nheat.source = np.sin(os.getpid())\nheat.march(1)"
    report, _ = tune(tmp_path, *program(tmp_path, source), status=1)
    assert report["same_answers"] is None and "two runs under Newton differ" in report["verdict"]
    tune(tmp_path, "sh", "-c", "exit 3", status=2)
    assert not (tmp_path / "nlkrylov.options").exists()


@pytest.mark.parametrize(
    "words, message",
    [
        (["--output", "mine"], "tune did not write this file"),
        (["--output", "absent/file"], "absent/file: No such file"),
        (["--output", "."], "Is a directory"),
        (["--minutes", "0"], "a number above 0"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, message, tmp_path):
    (tmp_path / "mine").write_text("-ksp_type cg\n")
    result = execute(*NLKRYLOV, "tune", *words, "touch", "ran", status=2, cwd=tmp_path)
    assert message in result.stderr and [path.name for path in tmp_path.iterdir()] == ["mine"]
    assert (tmp_path / "mine").read_text() == "-ksp_type cg\n"


def test_an_interruption_leaves_the_earlier_file(tmp_path):
    text = "# Written by nlkrylov tune.\n-ksp_type cg\n"
    (path := tmp_path / "nlkrylov.options").write_text(text)
    command = [*NLKRYLOV, "tune", "--output", path, "sleep", "1000"]
    # A shell's background jobs ignore SIGINT, and so do their children.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, preexec_fn=heed) as process:
        assert b"run 1" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(TIME_OUT) == 128 + signal.SIGINT
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == text
