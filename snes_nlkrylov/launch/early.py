"""Waits in a launched process until petsc4py has started PETSc, and then brings the package in.

Every interpreter under the launcher loads this file by its path, so it imports little, and
nothing of the package. The program still decides when and how PETSc starts.
"""

from __future__ import annotations

import importlib.util
import os
import sys
import time
from collections.abc import Callable
from types import ModuleType

# Importing `typing` would slow the start of every interpreter.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

#: The variable of the environment in which the launcher leaves its plan, as JSON.
PLAN = "NLKRYLOV_PLAN"
_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
#: PETSc gives every rank the PETSC_OPTIONS of rank 0. This one shows that we are there.
_FIRST_RANK_OPTION = "-nlkrylov_is_launched"
#: In these, MPI's launchers and Slurm tell a process its rank.
_RANK_VARIABLES = "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"
_LOADED_AT = time.perf_counter()


class _ImportWatcher:
    """An import hook that calls a function once a given module has been imported."""

    def __init__(self, name: str, function: Callable[[ModuleType], None]) -> None:
        self._name, self._function = name, function

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self._name:
            return None
        finders = [f for f in sys.meta_path if f is not self and hasattr(f, "find_spec")]
        spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_call(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name and self in sys.meta_path:
                    sys.meta_path.remove(self)
                    self._function(module)

            spec.loader.exec_module = execute_and_call  # type: ignore[method-assign]
        return spec


def after_import(name: str, function: Callable[[ModuleType], None]) -> None:
    """Call `function` with a module when the program has imported it, which may be now or never."""
    if name in sys.modules:
        function(sys.modules[name])
    else:
        sys.meta_path.insert(0, _ImportWatcher(name, function))


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _plan() -> dict[str, Any]:
    import json

    return json.loads(os.environ.get(PLAN, "{}"))


def record_absence(cause: str) -> None:
    """Tell `compare`, if it has started this process, why no solve is served."""
    import json

    if recording := _plan().get("recording"):
        with open(os.path.join(recording["folder"], "absence.jsonl"), "a") as file:
            print(json.dumps({"absence": cause}), file=file)


def leave_to_newton(cause: str) -> None:
    record_absence(cause)
    print(f"nlkrylov: the solves are left to Newton, as {cause}.", file=sys.stderr, flush=True)


def stop(message: str) -> None:
    print(f"nlkrylov: {message}", file=sys.stderr, flush=True)
    os._exit(1)


def wait_for_petsc() -> None:
    if PLAN not in os.environ:
        return
    plan, release_lock = _plan(), None
    if sys.orig_argv:
        after_import("ctypes", lambda module: _watch_libraries(module, plan))
    else:
        # An interpreter inside a compiled program may have missed the launcher's virtual
        # environment, and would then find another petsc4py or none.
        sys.path[:] = [
            *plan["path"],
            *(folder for folder in sys.path if folder not in plan["path"]),
        ]
        release_lock = _load("_nlkrylov_lock", "launch/interpreter_lock.py").find_release()
    after_import("petsc4py.lib", lambda module: _watch_loading(module, plan, release_lock))


def _watch_libraries(ctypes: Any, plan: dict[str, Any]) -> None:
    """Keep -python from a library that could start PETSc while ctypes has freed Python's lock.

    PETSc would call Python without taking that lock, and crash.
    """
    load = ctypes.CDLL.__init__

    def load_and_check(library: Any, *arguments: Any, **keywords: Any) -> None:
        load(library, *arguments, **keywords)
        has_option = plan["python_option"] in os.environ.get("PETSC_OPTIONS", "")
        is_safe = "petsc4py.PETSc" in sys.modules or isinstance(library, ctypes.PyDLL)
        if has_option and not is_safe and library._name and hasattr(library, "PetscInitialize"):
            _drop_python_option(plan)
            _remove_marker(plan)
            if is_first_rank():
                advice = "import petsc4py.PETSc first"
                leave_to_newton(f"ctypes has loaded PETSc with {library._name}; {advice}")

    ctypes.CDLL.__init__ = load_and_check


def _watch_loading(loader: Any, plan: dict[str, Any], release_lock: Any) -> None:
    """Wrap petsc4py's loader, so that `_join` runs just after PETSc has been initialised."""
    is_compiled = _is_imported_by_petsc()
    if is_compiled:
        _remove_marker(plan)
        # Check this process's PETSc. The launcher could not, if a script started the program.
        linkage = _load("_nlkrylov_linkage", "launch/linkage.py")
        if complaint := linkage.check_self(plan["libraries"]):
            stop(complaint)
    restore_traps = _suspend_traps() if is_compiled else lambda: None
    load = loader.ImportPETSc

    def load_and_watch(*arguments: Any, **keywords: Any) -> Any:
        loader.ImportPETSc = load
        petsc = load(*arguments, **keywords)
        initialize = petsc._initialize

        def initialize_and_join(*arguments: Any, **keywords: Any) -> None:
            petsc._initialize = initialize
            _remove_marker(plan)
            was_started = petsc.Sys.isInitialized()
            _without_python_option(plan, lambda: initialize(*arguments, **keywords))
            options = petsc.Options()
            has_first_rank = was_started or options.hasName(_FIRST_RANK_OPTION)
            # Our options have done their work, and some programs list or copy all their options.
            for name in "-python", _FIRST_RANK_OPTION:
                options.delValue(name)
            _join(plan, is_compiled, has_first_rank)
            # A program that calls Python itself expects to hold the lock.
            if is_compiled and not linkage.uses_python_itself():
                release_lock()
            restore_traps()

        petsc._initialize = initialize_and_join
        return petsc

    loader.ImportPETSc = load_and_watch


def _is_imported_by_petsc() -> bool:
    """Whether C code began the present import, as PetscInitialize does under -python."""
    frame = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
    return "importlib" in frame.f_code.co_filename and not sys.orig_argv


def _suspend_traps() -> Callable[[], object]:
    """Turn floating-point traps off, and return the function that turns them on again.

    Importing NumPy would set off -fp_trap. Only the GNU C library tells which traps are on.
    """
    import ctypes

    libm = ctypes.CDLL(None)
    if not hasattr(libm, "fegetexcept") or (traps := libm.fegetexcept()) <= 0:
        return lambda: None
    libm.fedisableexcept(traps)
    return lambda: (libm.feclearexcept(traps), libm.feenableexcept(traps))


def _remove_marker(plan: dict[str, Any]) -> None:
    """This tells the launcher that the program has started PETSc."""
    try:  # noqa: SIM105
        os.unlink(plan["marker"])
    except OSError:
        pass  # Another process was first, or the file is on another machine.


def _load(name: str, path: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, os.path.join(_PACKAGE, path))
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _drop_python_option(plan: dict[str, Any]) -> None:
    options = os.environ.get("PETSC_OPTIONS", "")
    os.environ["PETSC_OPTIONS"] = options.replace(plan["python_option"], "")


def _without_python_option(plan: dict[str, Any], initialize: Callable[[], None]) -> None:
    """Initialise PETSc without -python, which would load a second interpreter into this one.

    The option is put back afterwards, since child processes need it.
    """
    options = os.environ.get("PETSC_OPTIONS")
    _drop_python_option(plan)
    os.environ["PETSC_OPTIONS"] += f" {_FIRST_RANK_OPTION} true"
    try:
        initialize()
    finally:
        del os.environ["PETSC_OPTIONS"]
        if options is not None:
            os.environ["PETSC_OPTIONS"] = options


def _join(plan: dict[str, Any], is_compiled: bool, has_first_rank: bool) -> None:
    """Import the package, and install our solver as the plan says."""
    began = _LOADED_AT if is_compiled else time.perf_counter()
    try:
        if "snes_nlkrylov" not in sys.modules:
            _load("snes_nlkrylov", "__init__.py")
        arrival = importlib.import_module("snes_nlkrylov.launch.arrival")
    except ImportError as error:
        stop(f"{sys.executable} cannot import snes_nlkrylov: {error}")
    arrival.start_by_plan(plan, began, has_first_rank)
    if is_compiled:
        import atexit
        import signal

        # Importing `signal` makes Python take Ctrl-C, which a compiled program does not expect.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        # NumPy cannot be loaded twice, so a second PetscInitialize must not start Python again.
        atexit.register(_drop_python_option, plan)
