"""The file of --options, whose options beat those that the program sets in code."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._petsc.calls import call, ignoring_errors
from .._petsc.options import Options, lent_options, no_options, option_is_used, read_options_file
from ..snes.summary import family_of

#: These are read by us, and all others by PETSc.
_OURS = re.compile(r"nlkrylov|snes_python_type$")
#: A solver that has been set up can no longer follow these. They are left untaken.
_TOO_LATE = re.compile(r"snes_(type|mf|mf_operator|grid_sequence)$")
#: A solver forgets these unless it finds them each time that it reads its options.
VIEWING = re.compile(r"(snes|ksp)_(view|converged_r)")


class OptionsFile:
    """Lends its options to one solver at a time, so that the program's other objects see none."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self.path = os.fspath(path or "")
        options = _read_on_first_rank(self.path) if path is not None else {}
        self.ours = {name: value for name, value in options.items() if _OURS.search(name)}
        self._petscs = {
            name: value
            for name, value in options.items()
            if not (name in self.ours or _TOO_LATE.search(name))
        }
        #: The names that no solver has read so far.
        self.untaken = set(options)

    @contextmanager
    def lent(self, options: Options, prefix: str) -> Iterator[None]:
        # Firedrake numbers its prefixes, and the file has a star for the number.
        spelt = {name.replace(family_of(prefix), prefix, 1): name for name in options}
        with lent_options({name: options[spelt[name]] for name in spelt}):
            yield
            self.untaken -= {spelt[name] for name in filter(option_is_used, spelt)}

    def method(self, prefix: str) -> str:
        """The class that the file names for this solver, or nothing."""
        self.untaken.discard(name := f"{family_of(prefix).lower()}snes_python_type")
        return (self.ours.get(name) or "").removeprefix("snes_nlkrylov.")

    @contextmanager
    def alone(self, prefix: str) -> Iterator[None]:
        """The program's options are hidden, since it may have overruled them in code."""
        with no_options(), self.lent(self._petscs, prefix):
            yield

    def impose(self, snes: PETSc.SNES, viewing: Options) -> Options:
        """Returns the options that are left for the parts of the PC, which read theirs late."""
        prefix, ksp = snes.getOptionsPrefix() or "", snes.getKSP()
        stem = family_of(prefix).lower()
        early = tuple(stem + part for part in ("snes_", "ksp_", "pc_"))
        if f"{stem}pc_factor_mat_solver_type" in self._petscs and ksp.pc.getType() in (
            "lu",
            "cholesky",
        ):
            # Factors that exist cannot change their package, and the ordering is the old one's.
            ksp.pc.reset()
            call("PCFactorSetMatOrderingType", ksp.pc, None)
        if any(name.startswith(early) for name in self._petscs):
            # Without their options, some PCs go back to their defaults.
            keeps_pc = not any(name.startswith(f"{stem}pc_") for name in self._petscs)
            call("KSPSetSkipPCSetFromOptions", ksp, int(keeps_pc))
            with self.alone(prefix), lent_options(viewing):
                snes.setFromOptions()
            call("KSPSetSkipPCSetFromOptions", ksp, 0)
        return {
            name: value
            for name, value in self._petscs.items()
            if name.startswith(stem) and not name.startswith(early)
        }


def _read_on_first_rank(path: str) -> Options:
    """The others may be on machines that lack the file."""
    world = PETSc.COMM_WORLD.tompi4py()
    found: Options | str = "PETSc cannot read it; a line holds one -option, or a # comment"
    if world.rank == 0:
        try:
            with open(path, "rb"), ignoring_errors():
                found = read_options_file(path)
        except OSError as error:
            found = str(error.strerror)
    if isinstance(found := world.bcast(found), str):
        raise ValueError(f"the options file {path}: {found}")
    return found
