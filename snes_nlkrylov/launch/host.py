"""Puts our solver into each newtonls or vinewtonrsls SNES of this process."""

from __future__ import annotations

import atexit
import ctypes
import functools
import gc
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from petsc4py import PETSc

from .._petsc import takeover
from .._petsc.linesearch import register_line_searches
from .._petsc.snes import Loop
from ..methods import Guest
from ..snes import settings
from . import newton_solver
from .early import after_import, record_absence
from .recorder import Recorder
from .stand_in import DEFAULT_SETTINGS

_SERVED_TYPES = "newtonls", "vinewtonrsls"
_SWITCH, _INNER = "snes_nlkrylov", "nlkrylov_"
_NO_SNES = (
    "it made no SNES solve; it may have a Newton loop of its own, or be linear, for which there is "
    "-ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO"
)
_PYTHON_TYPE = "it solves with the SNES type python, which may be ours already; choose newtonls"


class Host:
    """Decides which solves are served, and remembers why the others were not."""

    def __init__(self) -> None:
        self.method = "GCRO"
        #: The settings that hold where the options say nothing.
        self.defaults: dict[str, Any] = {}
        self.is_on_by_default = True
        #: Under `compare`, what records the solves; and whether they are left to Newton.
        self.recorder: Recorder | None = None
        self.is_baseline = False
        self.has_served = False
        #: Whether a SNES is solving. Any solve that begins meanwhile is a part of that one.
        self.is_busy = False
        self._causes: dict[str, None] = {}
        #: The switches that were read, and that PETSc still holds to be unused.
        self._switches: set[str] = set()
        self._is_first_rank = PETSc.COMM_WORLD.rank == 0
        register_line_searches()
        self._followers = takeover.Followers()
        takeover.after_each_creation(self.adopt)
        after_import("dolfinx.fem.petsc", lambda _: newton_solver.adapt(self))
        atexit.register(self._explain_absence)

    def adopt(self, snes: PETSc.SNES) -> None:
        if (type_name := snes.getType()) in _SERVED_TYPES:
            seat = Seat(self)
            self._followers.add(snes, seat)
            takeover.wrap_solve(snes, seat.solve)
        else:
            cause = f"it solves with the SNES type {type_name}, and we serve only newtonls and "
            cause = _PYTHON_TYPE if type_name == "python" else cause + "vinewtonrsls"
            takeover.wrap_solve(snes, functools.partial(self.leave_alone, cause))

    def leave_alone(self, cause: str, snes: PETSc.SNES, loop: Loop) -> None:
        was_busy, self.is_busy = self.is_busy, True
        self.note_unserved(cause)
        try:
            loop(snes)
        finally:
            self.is_busy = was_busy

    def note_unserved(self, cause: str) -> None:
        self._causes[cause] = None

    def is_on(self, prefix: str, so_far: bool | None = None) -> bool:
        """What the options say of the solvers with this prefix."""
        is_on = self.is_on_by_default if so_far is None else so_far
        # Unlike a query, this listing does not mark an option as used.
        given = {name.lower(): text for name, text in PETSc.Options().getAll().items()}
        for name in _SWITCH, prefix + _SWITCH:
            if name.lower() in given:
                is_on = _truth(name, given[name.lower()])
                self._switches.add(name)
        if self.has_served:
            self.note_served()
        return is_on

    def note_served(self) -> None:
        """Only now mark our switches as used, so that PETSc lists them if nothing is served."""
        self.has_served = True
        while self._switches:
            PETSc.Options().hasName(self._switches.pop())

    def _explain_absence(self) -> None:
        if self.has_served or not self._is_first_rank:
            return
        cause = "; ".join(self._causes) or _NO_SNES
        record_absence(cause)
        ctypes.CDLL(None).fflush(None)  # What the program has printed comes first.
        with suppress(ValueError):  # The program may have closed its streams.
            sys.stdout.flush()
        with suppress(ValueError):
            print(f"nlkrylov: no solve was served, as {cause}.", file=sys.stderr, flush=True)


def _truth(name: str, text: str | None) -> bool:
    try:
        return settings.parse_flag(text or "")
    except ValueError:
        raise ValueError(f"-{name} takes true or false, not {text!r}") from None


@contextmanager
def _general_inner_options(prefix: str) -> Iterator[None]:
    """Copy the unprefixed options of our inner KSP to this prefix, for the length of the block."""
    general, own = PETSc.Options(_INNER), PETSc.Options(prefix + _INNER)
    lent = [name for name in general.getAll() if not own.hasName(name)] if prefix else []
    for name in lent:
        own[name] = general.getString(name, "") or None
    try:
        yield
    finally:
        for name in lent:
            del own[name]


class Seat:
    """Holds the options and our solver for one SNES, while its type is one that we serve."""

    def __init__(self, host: Host) -> None:
        self._host, self._method = host, host.method
        self._guest: Guest | None = None
        #: The settings read so far, without the prefix and with it. They are kept, since DOLFINx
        #: deletes its options once they have been read.
        self._general: dict[str, Any] = {}
        self._own: dict[str, Any] = {}
        #: None until the options have been read.
        self._is_on: bool | None = None
        self._bad_option: ValueError | None = None
        #: Whether its last solve was a part of another solver's.
        self._is_inner = False

    def read_options(self, snes: PETSc.SNES) -> None:
        """An exception cannot leave SNESSetFromOptions from here, so the next solve raises it."""
        try:
            self._read_options(snes)
            self._bad_option = None
        except ValueError as error:
            self._bad_option = error.with_traceback(None)

    def _read_options(self, snes: PETSc.SNES) -> None:
        host, prefix = self._host, snes.getOptionsPrefix() or ""
        self._general.update(settings.from_options(""))
        self._own.update(settings.from_options(prefix) if prefix else {})
        is_on = host.is_on(prefix, self._is_on)
        if is_on and not host.is_baseline:
            defaults = (snes.getAttr(DEFAULT_SETTINGS) or {}) | host.defaults
            chosen = defaults | self._general | self._own
            self._guest = self._guest or Guest(self._method, chosen)
            with _general_inner_options(prefix):
                self._guest.read_options(snes, chosen)
        self._is_on = is_on

    def solve(self, snes: PETSc.SNES, loop: Loop) -> None:
        host = self._host
        self._is_inner = host.is_busy
        if self._is_inner:
            host.leave_alone("its Newton solves are inside another SNES", snes, loop)
            return
        if self._is_on is None or self._bad_option:
            self._prepare(snes)
        if not self._is_on:
            host.leave_alone(f"-{snes.getOptionsPrefix() or ''}{_SWITCH} is false", snes, loop)
            return
        host.note_served()
        host.is_busy = True
        try:
            if host.recorder:
                host.recorder.record_snes(snes, loop, self._guest)
            elif self._guest:
                self._guest.solve(snes, loop)
        finally:
            host.is_busy = False

    def _prepare(self, snes: PETSc.SNES) -> None:
        try:
            if self._bad_option:
                raise ValueError(*self._bad_option.args)
            self._read_options(snes)
        except ValueError:
            self._host.note_unserved("an option of ours has a bad value")
            raise

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        is_served = self._is_on and not self._is_inner
        if self._guest and is_served and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  served by snes_nlkrylov.{self._method}\n")
            self._guest.view(snes, viewer)

    def reset(self) -> None:
        if self._guest:
            self._guest.reset()

    def destroy(self) -> None:
        if self._guest:
            self._guest.destroy()


_the_host = functools.cache(Host)


def _existing_solvers() -> list[PETSc.SNES]:
    """Each SNES that Python holds and that has a type. Several objects may wrap one SNES."""
    solvers = {obj.handle: obj for obj in gc.get_objects() if issubclass(type(obj), PETSc.SNES)}
    return [snes for handle, snes in solvers.items() if handle and snes.getType()]


def install(method: str, **keywords: Any) -> None:
    chosen = settings.from_keywords(keywords)
    Guest(method, chosen).destroy()  # A bad method is refused now, and not in the first solve.
    earlier = [] if _the_host.cache_info().currsize else _existing_solvers()
    host = _the_host()
    host.method = method
    host.defaults.update(chosen)
    for snes in earlier:
        host.adopt(snes)


def _take_options_from(arguments: list[str]) -> None:
    """Give PETSc our options among the arguments, since many Python programs pass none on."""
    options = PETSc.Options()
    given = options.getAll()
    for word, following in zip(arguments, [*arguments[1:], "-"]):
        if re.fullmatch(r"-\w*nlkrylov\w*", word) and word[1:] not in given:
            options[word] = None if following.startswith("-") else following
            options.hasName(word)  # This keeps PETSc from listing it as unused.


def start_by_plan(plan: dict[str, Any], began: float) -> None:
    """Install as the launcher has asked. `began` is when the loading of this package began."""
    host = _the_host()
    host.method = plan["method"]
    _take_options_from(sys.argv[1:])
    # Read the options now, since some programs clear them before they make a solver.
    # A bad value is left for that solver to report.
    with suppress(ValueError):
        host.defaults, host.is_on_by_default = settings.from_options(""), host.is_on("")
    if recording := plan.get("recording"):
        host.is_baseline = recording["is_baseline"]
        host.recorder = Recorder(recording["folder"], recording["solves"], began)
