"""Compiled clients."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

import petsc4py
import pytest
from support import need, petsc_flags


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clients")

    @functools.cache
    def compile_once(source):
        fortran = source.suffix == ".F90"
        compiler = ["mpif90", "-ffree-line-length-none"] if fortran else ["mpicc"]
        need(petsc_flags() and shutil.which(compiler[0]), "compilers")
        program = folder / source.stem
        command = [*compiler, "-O1", source, "-o", program, *petsc_flags(), "-lm"]
        subprocess.run(command, check=True, cwd=folder, env=dict(os.environ))
        return program

    return compile_once


@pytest.fixture(scope="session")
def tutorial(build):
    def build_tutorial(name):
        home = Path(petsc4py.get_config()["PETSC_DIR"])
        places = home / "share/petsc/examples", home
        found = [p for place in places for p in place.glob(f"src/{name}")]
        need(found, "tutorials")
        return build(found[0])

    return build_tutorial
