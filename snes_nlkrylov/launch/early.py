"""Waits in a launched process until petsc4py has started PETSc, and then brings the package in.

Every interpreter under the launcher loads this file by its path, so it imports little, and
nothing of the package. The program still decides when and how PETSc starts.
"""

import atexit
import importlib.util
import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

#: In this variable of the environment, `run.Launch` leaves its plan.
PLAN_VARIABLE = "NLKRYLOV_PLAN"
PLAN: dict[str, Any] = json.loads(os.environ.get(PLAN_VARIABLE, "{}"))
_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
#: PETSc gives every rank the PETSC_OPTIONS of rank 0. This option shows that we are on that rank.
_FIRST_RANK_OPTION = "-nlkrylov_is_launched"
#: In these, MPI's launchers and Slurm tell a process its rank.
_RANK_VARIABLES = "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"
_COMPILED = "_nlkrylov_compiled", "launch/compiled.py"
_LOADED_AT = time.perf_counter()


def wait_for_petsc() -> None:
    if not PLAN:
        return
    embedding = None
    if sys.orig_argv:
        after_import("ctypes", _watch_libraries)
    else:
        # An interpreter inside a compiled program may have missed the launcher's virtual
        # environment, and would then find another petsc4py or none.
        sys.path[:] = PLAN["path"] + [folder for folder in sys.path if folder not in PLAN["path"]]
        embedding = _load(*_COMPILED).Embedding()
    after_import("petsc4py.lib", lambda loader: _watch_loading(loader, embedding))


def _watch_libraries(ctypes: Any) -> None:
    """Keep -python from a library that could start PETSc while ctypes has freed Python's lock.

    PETSc would call Python without taking that lock, and crash.
    """
    load = ctypes.CDLL.__init__

    def load_and_check(library: Any, *arguments: Any, **keywords: Any) -> None:
        load(library, *arguments, **keywords)
        has_option = PLAN["python_option"] in os.environ.get("PETSC_OPTIONS", "")
        is_safe = "petsc4py.PETSc" in sys.modules or isinstance(library, ctypes.PyDLL)
        if not (has_option and library._name):
            return
        if not hasattr(library, "PetscInitialize"):
            # Gmsh's library holds a copy of PETSc that exports no symbol, and reads the options.
            if _load(*_COMPILED).is_binary_with(library._name, b"PETSC_OPTIONS"):
                _drop_python_option()
        elif not is_safe:
            _drop_python_option()
            _remove_marker()
            if is_first_rank():
                advice = "import petsc4py.PETSc first"
                leave_to_newton(f"ctypes has loaded PETSc with {library._name}; {advice}")

    ctypes.CDLL.__init__ = load_and_check


def _watch_loading(loader: Any, embedding: Any) -> None:
    """Wrap petsc4py's loader, so that we join the program just after PETSc has started."""
    is_compiled = embedding and embedding.is_petsc_importing()
    if is_compiled:
        _remove_marker()
        if complaint := embedding.begin(PLAN["libraries"]):
            stop(complaint)
    load = loader.ImportPETSc

    def load_and_watch(*arguments: Any, **keywords: Any) -> Any:
        loader.ImportPETSc = load
        petsc = load(*arguments, **keywords)
        initialize = petsc._initialize

        def initialize_and_join(*arguments: Any, **keywords: Any) -> None:
            petsc._initialize = initialize
            _remove_marker()
            has_first_rank = _start_petsc(petsc, lambda: initialize(*arguments, **keywords))
            _join(_LOADED_AT if is_compiled else time.perf_counter(), has_first_rank)
            if is_compiled:
                # NumPy cannot be loaded twice, so a second PetscInitialize must not start Python.
                atexit.register(_drop_python_option)
                embedding.finish()

        petsc._initialize = initialize_and_join
        return petsc

    loader.ImportPETSc = load_and_watch


def _start_petsc(petsc: Any, initialize: Callable[[], None]) -> bool:
    """Returns False if rank 0 is seen to lack the launcher's environment.

    -python would load a second interpreter into this one, but child processes need it again.
    """
    was_started, options = petsc.Sys.isInitialized(), os.environ.get("PETSC_OPTIONS")
    _drop_python_option()
    os.environ["PETSC_OPTIONS"] += f" {_FIRST_RANK_OPTION} true"
    try:
        initialize()
    finally:
        del os.environ["PETSC_OPTIONS"]
        if options is not None:
            os.environ["PETSC_OPTIONS"] = options
    has_first_rank = was_started or petsc.Options().hasName(_FIRST_RANK_OPTION)
    # Our options have done their work, and some programs list or copy all their options.
    for name in "-python", _FIRST_RANK_OPTION:
        petsc.Options().delValue(name)
    return has_first_rank


def _join(began: float, has_first_rank: bool) -> None:
    try:
        if "snes_nlkrylov" not in sys.modules:
            _load("snes_nlkrylov", "__init__.py")
        arrival = importlib.import_module("snes_nlkrylov.launch.arrival")
    except ImportError as error:
        stop(f"{sys.executable} cannot import snes_nlkrylov: {error}")
    arrival.start_by_plan(PLAN, began, has_first_rank)


def _load(name: str, path: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, os.path.join(_PACKAGE, path))
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _drop_python_option() -> None:
    options = os.environ.get("PETSC_OPTIONS", "")
    os.environ["PETSC_OPTIONS"] = options.replace(PLAN["python_option"], "")


def _remove_marker() -> None:
    """This tells the launcher that the program has started PETSc."""
    with suppress(OSError):  # Another process was first, or the file is on another machine.
        os.unlink(PLAN["marker"])


def after_import(name: str, function: Callable[[Any], None]) -> None:
    """Call `function` with a module when the program has imported it, which may be now or never."""

    class Watcher:
        def find_spec(self, wanted: str, path: Any = None, target: Any = None) -> Any:
            if wanted != name:
                return None
            finders = [f for f in sys.meta_path if f is not self and hasattr(f, "find_spec")]
            spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
            if spec and spec.loader:
                execute = spec.loader.exec_module

                def execute_and_call(module: Any) -> None:
                    execute(module)
                    if module.__name__ == name and self in sys.meta_path:
                        sys.meta_path.remove(self)
                        function(module)

                spec.loader.exec_module = execute_and_call  # type: ignore[method-assign]
            return spec

    if name in sys.modules:
        function(sys.modules[name])
    else:
        sys.meta_path.insert(0, Watcher())


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def leave_to_newton(cause: str, message: str = "the solves are left to Newton") -> None:
    tell(f"{message}, as {cause}.", "absence", cause)


def tell(message: str, topic: str, finding: str) -> None:
    """Print the message. A trial hides that, so it finds the finding in a file."""
    if recording := PLAN.get("recording"):
        with open(os.path.join(recording["folder"], topic), "w") as file:
            file.write(finding)
    with suppress(ValueError):  # The program may have closed the stream.
        print(f"nlkrylov: {message}", file=sys.stderr, flush=True)


def stop(message: str) -> None:
    print(f"nlkrylov: {message}", file=sys.stderr, flush=True)
    os._exit(1)
