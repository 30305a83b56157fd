"""Runs a case in a folder of its own, which keeps the command and all that it wrote."""

import os
import re
import shlex
import shutil
import signal
import subprocess

from .records import Record

# Limits are on processor time, which load does not change. The clock only catches a deadlock.
_CLOCK_FACTOR = 6
# Otherwise a rank of MPICH spins while it waits, and uses its time up.
_IDLE_RANKS_SLEEP = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}


class Runs:
    def __init__(self, programs, folder):
        self.programs, self.folder = programs, folder

    def run(self, case, label, options, seconds, reuse=False, launcher=()):
        """With `reuse`, an earlier run of the same command stands for this one."""
        folder = self.folder / case.name / label
        script, status_file = folder / "command.sh", folder / "status"
        command = self._command(case, launcher, options, seconds)
        if reuse and status_file.exists() and script.read_text() == command:
            return Record(folder, int(status_file.read_text()))
        _prepare(folder, case)
        script.write_text(command)
        status = _execute(script, _CLOCK_FACTOR * seconds)
        if status is None:
            return Record(folder, -signal.SIGKILL)
        status_file.write_text(str(status))
        return Record(folder, status)

    def _command(self, case, launcher, options, seconds):
        words = ["mpiexec", "-n", str(case.ranks)] if case.ranks > 1 else []
        words += [*launcher, str(self.programs.executable(case))]
        words += [*case.arguments, *options, *_viewers(case)]
        return f"ulimit -c 0\nulimit -t {seconds}\nexec {shlex.join(words)}\n"


def _viewers(case):
    """The options that make a run write the files which Record reads."""
    code = case.source.read_text(errors="replace")
    outermost = {"": "ts" if "TSSolve(" in code else "snes"}
    outermost |= dict.fromkeys(re.findall(r'SNESSetOptionsPrefix\([^,]+, "(\w+)"', code), "snes")
    words = ["-log_view", ":log.csv:ascii_csv"]
    for prefix, solver in outermost.items():
        words += [f"-{prefix}snes_converged_reason", "::failed"]
        words += [f"-{prefix}{solver}_view", f":{prefix}view.txt::append"]
        words += [f"-{prefix}{solver}_view_solution", f"binary:{prefix}solution.dat::append"]
    return words


def _prepare(folder, case):
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)
    for name in case.input_files:
        copy = folder / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(case.source.parent / name, copy)


def _execute(script, time_out):
    """The exit status, or None after the time-out."""
    with script.with_name("output.txt").open("wb") as output:
        process = subprocess.Popen(
            ["sh", script],
            cwd=script.parent,
            env={**os.environ, **_IDLE_RANKS_SLEEP},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        return process.wait(time_out)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        return None
