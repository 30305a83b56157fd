"""Python imports this at its start under `nlkrylov run`. Any version of Python may do so."""

import os
import sys

here = os.path.dirname(os.path.abspath(__file__))
sys.path[:] = [folder for folder in sys.path if os.path.abspath(folder) != here]
if sys.version_info >= (3, 10):  # noqa: UP036
    from importlib.util import module_from_spec, spec_from_file_location

    # An import by name would import the package, and so start PETSc.
    path = os.path.join(os.path.dirname(here), "early.py")
    spec = spec_from_file_location("_nlkrylov_early", path)
    assert spec and spec.loader
    early = module_from_spec(spec)
    spec.loader.exec_module(early)
    early.wait_for_petsc()

# This file hides the user's own, which takes its place from here on.
ours = sys.modules.pop(__name__)
try:
    __import__(__name__)
except ImportError as error:
    if getattr(error, "name", __name__) != __name__:
        raise
finally:
    sys.modules.setdefault(__name__, ours)
