"""Puts our solver into each newtonls or vinewtonrsls SNES of this process."""

import atexit
import ctypes
import gc
import os
import re
import sys
from contextlib import nullcontext, suppress
from functools import cache, partial
from typing import Any

from petsc4py import PETSc

from .._petsc import takeover
from .._petsc.linesearch import register_line_searches
from .._petsc.options import Options, lent_options
from .._petsc.snes import Loop
from ..methods import Guest
from ..snes import settings
from ..snes.plugin import describe
from ..snes.summary import family_of
from .early import after_import, leave_to_newton, stop, tell
from .newton_solver import DEFAULT_SETTINGS, Adapter, Result, adapt_class, take_tolerances
from .options_file import VIEWING, OptionsFile
from .recorder import Recorder

_SWITCH = "snes_nlkrylov"
_NO_SNES = (
    "it made no SNES solve; it may have a Newton loop of its own, or be linear, for which there is "
    "-ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO"
)
_LEGACY_DOLFIN = (
    "legacy DOLFIN has a Newton loop of its own; give its solver the parameter "
    '"nonlinear_solver": "snes"'
)
_PYTHON_TYPE = "it solves with the SNES type python, which may be ours already; choose newtonls"
_OTHER_TYPE = "it solves with the SNES type {}, and we serve only newtonls and vinewtonrsls"
_NESTED = "its Newton solves are inside another SNES"


class Host:
    """Decides which solves are served, and remembers why the others were not."""

    def __init__(self) -> None:
        #: These hold where the options say nothing.
        self.method, self.is_on_by_default = "GCRO", True
        self.defaults: dict[str, Any] = {}
        self.file = OptionsFile()
        self.recorder: Recorder | None = None
        #: Whether a SNES is solving. Any solve that begins meanwhile is a part of that one.
        self.is_busy = False
        #: Why solves were not served, in order. The cause of a served solve is empty.
        self._causes: dict[str, None] = {}
        #: The switches that were read, and that PETSc still holds to be unused.
        self._switches: set[str] = set()
        register_line_searches()
        takeover.after_each_creation(self._adopt)
        # Several of Python's objects may wrap one SNES.
        solvers = {obj.handle: obj for obj in gc.get_objects() if issubclass(type(obj), PETSc.SNES)}
        for snes in solvers.values():
            if snes.handle and snes.getType():
                self._adopt(snes)
        after_import("dolfinx.fem.petsc", lambda _: adapt_class(self._solve_for_dolfinx))
        if PETSc.COMM_WORLD.rank == 0:
            atexit.register(self._report_what_was_missed)

    @property
    def is_baseline(self) -> bool:
        """Whether this is the run under Newton that a trial is held against."""
        return bool(self.recorder and self.recorder.is_baseline)

    def read_file(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None and not self.is_baseline:
            self.file = OptionsFile(path)

    def _adopt(self, snes: PETSc.SNES) -> None:
        if (name := snes.getType()) in ("newtonls", "vinewtonrsls"):
            takeover.follow(snes, seat := Seat(self))
            takeover.wrap_solve(snes, seat.solve)
        else:
            cause = _PYTHON_TYPE if name == "python" else _OTHER_TYPE.format(name)
            takeover.wrap_solve(snes, partial(self.solve, cause, None))

    def solve(self, cause: str, guest: Guest | None, snes: PETSc.SNES, loop: Loop) -> None:
        """Solve with the guest, or by the SNES's own loop if there is a `cause` not to."""
        self.note(cause)
        run = partial(guest.solve, snes, loop) if guest and not cause else partial(loop, snes)
        was_busy, self.is_busy = self.is_busy, True
        try:
            if self.recorder and not cause:
                self.recorder.record_snes(snes, run, guest)
            else:
                run()
        finally:
            self.is_busy = was_busy

    def _solve_for_dolfinx(self, adapter: Adapter, solver: Any, x: PETSc.Vec) -> Result:
        prefix = solver.krylov_solver.getOptionsPrefix() or ""
        self.note(cause := self.obstacle(prefix, self.is_on(prefix)) or adapter.obstacle(solver))
        if cause:
            return adapter.solve_as_it_is(solver, x)
        if self.file.path:
            with self.file.alone(prefix):
                take_tolerances(solver, PETSc.Options(prefix))
        if self.recorder:
            return adapter.record(self.recorder, prefix, solver, x)
        return adapter.solve(solver, x)

    def obstacle(self, prefix: str, is_on: bool | None) -> str:
        """Why a Newton solve that begins now cannot be served, if it cannot."""
        if self.is_busy:
            return _NESTED
        return "" if is_on else f"-{prefix}{_SWITCH} is false"

    def is_on(self, prefix: str, so_far: bool | None = None) -> bool:
        """What the options say of the solvers with this prefix."""
        is_on = self.is_on_by_default if so_far is None else so_far
        # Unlike a query, this listing does not mark an option as used.
        given = {name.lower(): text for name, text in PETSc.Options().getAll().items()}
        for name in _SWITCH, prefix + _SWITCH:
            if name.lower() in given:
                try:
                    is_on = settings.parse_flag((text := given[name.lower()]) or "")
                except ValueError:
                    raise ValueError(f"-{name} takes true or false, not {text!r}") from None
                self._switches.add(name)
        return is_on

    def note(self, cause: str) -> None:
        self._causes[cause] = None
        # Our switches count as used only once a solve is served, so PETSc lists them otherwise.
        while self._switches and "" in self._causes:
            PETSc.Options().hasName(self._switches.pop())

    def _report_what_was_missed(self) -> None:
        if "" in self._causes and not self.file.untaken:
            return
        ctypes.CDLL(None).fflush(None)  # What the program has printed comes first.
        with suppress(ValueError):  # The program may have closed the stream.
            sys.stdout.flush()
        if "" not in self._causes:
            no_snes = _LEGACY_DOLFIN if "dolfin" in sys.modules else _NO_SNES
            leave_to_newton("; ".join(self._causes) or no_snes, "no solve was served")
        if names := ", ".join(f"-{name}" for name in sorted(self.file.untaken)):
            message = f"no solver took {names} from {self.file.path}"
            tell(message, "untaken", message)


class Seat:
    """Holds the options and our solver for one SNES, while its type is one that we serve."""

    def __init__(self, host: Host) -> None:
        self._host, self._method = host, ""
        self._guest: Guest | None = None
        #: The settings read so far, without the prefix and with it. They are kept, since DOLFINx
        #: deletes its options once they have been read.
        self._general: dict[str, Any] = {}
        self._own: dict[str, Any] = {}
        #: None until the options have been read.
        self._is_on: bool | None = None
        self._bad_option = ""
        #: Why its last solve was not served, if it was not.
        self._cause = ""
        self._viewing: dict[str, str | None] = {}
        #: The file's options that each solve is lent. None until the rest have been imposed.
        self._late: Options | None = None

    def read_options(self, snes: PETSc.SNES) -> None:
        """An exception cannot leave SNESSetFromOptions from here, so the next solve raises it."""
        try:
            self._read_options(snes)
            self._bad_option = ""
        except ValueError as error:
            self._bad_option = str(error)

    def _read_options(self, snes: PETSc.SNES) -> None:
        host, prefix = self._host, snes.getOptionsPrefix() or ""
        is_on, given, self._late = host.is_on(prefix, self._is_on), PETSc.Options().getAll(), None
        self._viewing |= {name: given[name] for name in filter(VIEWING.search, given)}
        with host.file.lent(host.file.ours, prefix):
            self._general.update(settings.from_options(""))
            self._own.update(settings.from_options(prefix) if prefix else {})
            # A solver that only the file switches off still gets the file's other options.
            if is_on and host.is_on(prefix, is_on) and not host.is_baseline:
                self._choose_guest(snes, prefix)
        host.file.untaken -= {_SWITCH, family_of(prefix).lower() + _SWITCH}
        self._is_on = is_on

    def _choose_guest(self, snes: PETSc.SNES, prefix: str) -> None:
        defaults = (snes.getAttr(DEFAULT_SETTINGS) or {}) | self._host.defaults
        chosen = defaults | self._general | self._own
        self._method = self._method or self._host.file.method(prefix) or self._host.method
        self._guest = self._guest or Guest(self._method, chosen)
        # The unprefixed options of our inner KSP reach every solver.
        general, own = PETSc.Options("nlkrylov_"), PETSc.Options(f"{prefix}nlkrylov_")
        names = [name for name in general.getAll() if not own.hasName(name)]
        with lent_options({own.prefix + n: general.getString(n, "") or None for n in names}):
            self._guest.read_options(snes, chosen)

    def solve(self, snes: PETSc.SNES, loop: Loop) -> None:
        try:
            if self._bad_option and not self._host.is_busy:
                raise ValueError(self._bad_option)
            if self._is_on is None and not self._host.is_busy:
                self._read_options(snes)
        except ValueError:
            self._host.note("an option of ours has a bad value")
            raise
        self._cause = self._host.obstacle(prefix := snes.getOptionsPrefix() or "", self._is_on)
        if self._late is None and not self._cause:
            self._late = self._host.file.impose(snes, self._viewing)
        with self._host.file.lent(self._late, prefix) if self._late else nullcontext():
            self._host.solve(self._cause, self._guest, snes, loop)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        is_served = self._is_on and self._cause != _NESTED
        if self._guest and is_served and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  served by snes_nlkrylov.{self._method}\n")
            describe(self._guest, viewer, has_subroutine=False)

    def reset(self) -> None:
        if self._guest:
            self._guest.reset()

    def destroy(self) -> None:
        if self._guest:
            self._guest.destroy()


_the_host = cache(Host)


def install(method: str, path: str | os.PathLike[str] | None, keywords: dict[str, Any]) -> None:
    chosen = settings.from_keywords(keywords)
    Guest(method, chosen).destroy()  # A bad method is refused now, and not in the first solve.
    _the_host().read_file(path)
    _the_host().method = method
    _the_host().defaults.update(chosen)


def start_by_plan(plan: dict[str, Any], began: float) -> None:
    """Install as the launcher has asked. `began` is when the loading of this package began."""
    host, options, words = _the_host(), PETSc.Options(), sys.argv[1:]
    host.method, given = plan["method"], options.getAll()
    # Many Python programs pass none of their arguments on to PETSc.
    for word, following in zip(words, [*words[1:], "-"]):
        if re.fullmatch(r"-\w*nlkrylov\w*", word) and word[1:] not in given:
            options[word] = None if following.startswith("-") else following
            options.hasName(word)  # This keeps PETSc from listing it as unused.
    # Some programs clear the options before they make a solver. That solver reports a bad value.
    with suppress(ValueError):
        host.defaults, host.is_on_by_default = settings.from_options(""), host.is_on("")
    if "recording" in plan:
        host.recorder = Recorder(began, **plan["recording"])
    try:
        host.read_file(plan["options_file"] or None)
    except ValueError as error:
        stop(str(error))
