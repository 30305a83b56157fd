"""Listening to the beginnings and ends of PETSc's events, whether or not the program logs them."""

import ctypes
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int, c_void_p
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from .calls import call, get, has, variable

#: PETSc passes a thread and four objects too, which its own loggers can do without.
_Notice = ctypes.PYFUNCTYPE(c_int, c_int)
_Logger = ctypes.PYFUNCTYPE(c_int, c_int, c_int, *[c_void_p] * 4)
_PETSC_ERR_SIG = 59


class Events:
    """Some of PETSc's events, and those who listen to them at present.

    A listener's `begin` and `end` are called with an event's place in the list of names.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._places = {PETSc.Log.Event(name).id: place for place, name in enumerate(names)}
        self._listeners: list[Any] = []
        self._interruptions: list[BaseException] = []
        #: Before PETSc 3.20 there is one logger, so the program's own must be called from ours.
        self._programs_loggers: dict[str, Callable[..., int]] = {}
        self._notices = []
        for moment in "begin", "end":
            receiver = self._receive(moment)
            next(receiver)
            self._notices.append(_Notice(receiver.send))

    def _receive(self, moment: str) -> Generator[int, int, None]:
        """Python raises Ctrl-C on entering the next function, where ctypes would swallow it. A
        generator is entered inside its `try`, so it can stop PETSc and keep the exception.
        """
        status = 0
        while True:
            try:
                event = yield status
                logger = self._programs_loggers.get(moment)
                status = logger(event, 0, None, None, None, None) if logger else 0
                if event in self._places:
                    for listener in self._listeners:
                        getattr(listener, moment)(self._places[event])
            except GeneratorExit:
                return
            except BaseException as error:
                self._interruptions.append(error)
                status = _PETSC_ERR_SIG

    @contextmanager
    def told_to(self, listener: Any) -> Iterator[None]:
        with ExitStack() as stack:
            if not self._listeners:
                if not PETSc.Log.isActive():
                    stack.enter_context(self._quiet_stage)
                has_handlers = has("PetscLogHandlerCreateLegacy")
                stack.enter_context(self._as_handler() if has_handlers else self._as_logger())
            self._listeners.append(listener)
            try:
                yield
            finally:
                self._listeners.remove(listener)
                if self._interruptions:
                    raise self._interruptions.pop() from None

    @functools.cached_property
    def _quiet_stage(self) -> PETSc.LogStage:
        """No other event is active in this stage, so none costs a call of Python."""
        stage = PETSc.Log.Stage("nlKrylov")
        stage.setVisible(False)
        with stage:
            for event in set(range(PETSc.Log.Event("NLKrylovLast").id)) - set(self._places):
                call("PetscLogEventDeactivate", event)
        return stage

    @contextmanager
    def _as_handler(self) -> Iterator[None]:
        comm, name = c_void_p(MPI._handleof(MPI.COMM_SELF)), "PetscLogHandlerCreateLegacy"
        handler = c_void_p(get(name, c_void_p, comm, *self._notices, None, None))
        call("PetscLogHandlerStart", handler)
        try:
            yield
        finally:
            call("PetscLogHandlerStop", handler)
            call("PetscLogHandlerDestroy", byref(handler))

    @contextmanager
    def _as_logger(self) -> Iterator[None]:
        theirs = [variable(c_void_p, name).value for name in ("PetscLogPLB", "PetscLogPLE")]
        self._programs_loggers = {m: _Logger(at) for m, at in zip(("begin", "end"), theirs) if at}
        call("PetscLogSet", *self._notices)
        try:
            yield
        finally:
            call("PetscLogSet", *map(c_void_p, theirs))
