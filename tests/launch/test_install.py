"""The package installed outside the checkout, and used as the installation check advises."""

import os
import re
import shlex
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from studies.tutorials import petsc_flags
from support import ROOT, launch

PIP = "-m pip --quiet --disable-pip-version-check"
OFFLINE = "--no-deps --no-build-isolation --no-index"


def run(command, folder):
    subprocess.run(command.split(), cwd=folder, check=True, env=dict(os.environ))


def contents(package):
    files = [*package.rglob("*.py"), *package.glob("py.typed")]
    return {file.relative_to(package).as_posix() for file in files}


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_copy_solves_bratu(route, tmp_path, request):
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT / "snes_nlkrylov", source / "snes_nlkrylov")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    run(f"{sys.executable} -m venv --without-pip --system-site-packages {venv}", tmp_path)
    # Plain paths give the dependencies, but not the hook of an editable install.
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    # A wheel of mpi4py looks for MPI under the interpreter's own prefix.
    for library in Path(sys.prefix).glob("lib/*mpi*"):
        (venv / "lib" / library.name).symlink_to(library)
    python = venv / "bin/python"
    if route == "wheel":
        run(f"{python} {PIP} wheel {OFFLINE} ./source", tmp_path)
        (target,) = tmp_path.glob("*.whl")
    else:
        run("git init --quiet", source)
        run("git add .", source)
        run("git -c user.name=test -c user.email=test@localhost commit --quiet -m copy", source)
        target = f"git+file://{source}"
    run(f"{python} {PIP} install {OFFLINE} --ignore-installed {target}", tmp_path)
    shutil.rmtree(source)
    assert contents(packages / "snes_nlkrylov") == contents(ROOT / "snes_nlkrylov")

    where = launch(1, python, "-c 'import snes_nlkrylov as s; print(s.__file__)'", cwd=tmp_path)
    assert str(packages) in where
    assert "max u = 0.037885599871" in launch(2, python, "examples/bratu.py", cwd=tmp_path)
    launcher, newton = venv / "bin/nlkrylov", "-jacobian assembled -snes_type newtonls"
    served = f"{newton} -snes_nlkrylov_summary"
    output = launch(2, launcher, "run", python, "examples/bratu.py", served, cwd=tmp_path)
    assert "max u = 0.0378855998" in output and "nlKrylov summary" in output
    assert "passed" in launch(1, launcher, cwd=tmp_path)
    if petsc_flags():
        advice = launch(1, python, "-m snes_nlkrylov", cwd=tmp_path)
        exports = "; ".join(re.findall(r"export .*", advice))
        program = request.getfixturevalue("build")(ROOT / "examples/bratu.c")
        command = f"{exports}; {program} {re.search(r'-python .*', advice)[0]} -snes_rtol 1e-12"
        # Only the ranks leave this environment, since mpiexec may belong to it.
        path = os.environ["PATH"].replace(f"{sys.prefix}/bin:", "")
        command = f"unset VIRTUAL_ENV; PATH={shlex.quote(path)}; {command}"
        output = launch(2, "sh -c", shlex.quote(command), cwd=tmp_path)
        assert "max u = 0.037885599871" in output
        command = f"unset VIRTUAL_ENV; PATH={shlex.quote(path)}; {launcher} run {program}"
        output = launch(2, "sh -c", shlex.quote(f"{command} -snes_nlkrylov_summary"), cwd=tmp_path)
        assert "max u = 0.0378855998" in output and "nlKrylov summary" in output
