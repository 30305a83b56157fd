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


def wait_for_petsc() -> None:
    if PLAN not in os.environ:
        return
    import json

    plan = json.loads(os.environ[PLAN])
    if not sys.orig_argv:
        # An interpreter inside a compiled program may have missed the launcher's virtual
        # environment, and would then find another petsc4py or none.
        sys.path[:] = [
            *plan["path"],
            *(folder for folder in sys.path if folder not in plan["path"]),
        ]
    after_import("petsc4py.lib", lambda module: _watch_loading(module, plan))


def _watch_loading(loader: Any, plan: dict[str, Any]) -> None:
    """Wrap petsc4py's loader, so that `_join` runs just after PETSc has been initialised."""
    is_compiled = _is_imported_by_petsc()
    if is_compiled:
        _remove_marker(plan)
        _check_linkage(plan)
    restore_traps = _suspend_traps() if is_compiled else lambda: None
    load = loader.ImportPETSc

    def load_and_watch(*arguments: Any, **keywords: Any) -> Any:
        loader.ImportPETSc = load
        petsc = load(*arguments, **keywords)
        initialize = petsc._initialize

        def initialize_and_join(*arguments: Any, **keywords: Any) -> None:
            petsc._initialize = initialize
            _remove_marker(plan)
            _without_python_option(plan, lambda: initialize(*arguments, **keywords))
            _join(plan, is_compiled)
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


def _stop(message: str) -> None:
    print(f"nlkrylov: {message}", file=sys.stderr, flush=True)
    os._exit(1)


def _check_linkage(plan: dict[str, Any]) -> None:
    """Check this process's PETSc. The launcher could not do so if a script started the program."""
    if complaint := _load("_nlkrylov_linkage", "launch/linkage.py").check_self(plan["libraries"]):
        _stop(complaint)


def _drop_python_option(plan: dict[str, Any]) -> None:
    options = os.environ.get("PETSC_OPTIONS", "")
    os.environ["PETSC_OPTIONS"] = options.replace(plan["python_option"], "")


def _without_python_option(plan: dict[str, Any], initialize: Callable[[], None]) -> None:
    """Initialise PETSc without -python, which would load a second interpreter into this one.

    The option is put back afterwards, since child processes need it.
    """
    options = os.environ.get("PETSC_OPTIONS")
    if options is None:
        initialize()
        return
    _drop_python_option(plan)
    try:
        initialize()
    finally:
        os.environ["PETSC_OPTIONS"] = options


def _join(plan: dict[str, Any], is_compiled: bool) -> None:
    """Import the package, and install our solver as the plan says."""
    began = _LOADED_AT if is_compiled else time.perf_counter()
    try:
        if "snes_nlkrylov" not in sys.modules:
            _load("snes_nlkrylov", "__init__.py")
        host = importlib.import_module("snes_nlkrylov.launch.host")
    except ImportError as error:
        _stop(f"{sys.executable} cannot import snes_nlkrylov: {error}")
    host.start_by_plan(plan, began)
    if is_compiled:
        import atexit
        import signal

        # Importing `signal` makes Python take Ctrl-C, which a compiled program does not expect.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        # NumPy cannot be loaded twice, so a second PetscInitialize must not start Python again.
        atexit.register(_drop_python_option, plan)
