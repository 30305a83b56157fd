"""PETSc's options database."""

from contextlib import contextmanager

from petsc4py import PETSc

options = PETSc.Options()


def set_default_options(**defaults):
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value


@contextmanager
def temporary_options(text):
    """Put a line of options into the database, and take the new names out again afterwards."""
    before = options.getAll()
    options.insertString(text)
    try:
        yield
    finally:
        for name in options.getAll().keys() - before.keys():
            del options[name]
