"""PETSc's database of options: files, and options that hold only for a while."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from mpi4py import MPI
from petsc4py import PETSc

from .calls import call, get

#: Names without their dash, and values. A flag has no value.
Options = Mapping[str, str | None]


def option_is_used(name: str) -> bool:
    return bool(get("PetscOptionsUsed", c_int, None, name.encode()))


@contextmanager
def no_options() -> Iterator[None]:
    """Meanwhile PETSc reads from an empty database."""
    database = c_void_p(get("PetscOptionsCreate", c_void_p))
    call("PetscOptionsPush", database)
    try:
        yield
    finally:
        call("PetscOptionsPop")
        call("PetscOptionsDestroy", byref(database))


@contextmanager
def lent_options(lent: Options) -> Iterator[None]:
    """Meanwhile these take the place of any with their names, and begin as unused."""
    database = PETSc.Options()
    hidden = {name: database.getString(name) or None for name in lent if database.hasName(name)}
    try:
        for name, value in lent.items():
            del database[name]
            database[name] = value
        yield
    finally:
        for name in lent:
            del database[name]
        for name, value in hidden.items():
            database[name] = value
            database.hasName(name)  # This keeps PETSc from listing it as unused.


def read_options_file(path: str) -> Options:
    """This rank reads alone. The names are in lower case, since PETSc ignores theirs."""
    with no_options():
        comm, database = c_void_p(MPI._handleof(MPI.COMM_SELF)), PETSc.Options()
        call("PetscOptionsInsertFile", comm, None, os.fsencode(path), 1)
        return {name.lower(): database.getString(name, "") or None for name in database.getAll()}
