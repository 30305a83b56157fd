"""Variable bounds as a SNES holds them, and keeping PETSc's own code within them."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .callbacks import callback, run, with_traps
from .calls import address, call, constructor, get
from .layout import layout

_Bounds = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_Function = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p)
_GALERKIN_BOTH = 0


def has_bounds(snes: PETSc.SNES) -> bool:
    """Whether it has bounds that its type keeps to. newtonls ignores them, wherever they are."""
    if snes.getType() == "newtonls":
        return False
    given = layout().bounds_callback.read(snes) or layout().bounds[0].read(snes)
    dm = c_void_p(get("SNESGetDM", c_void_p, snes))
    return bool(given or get("DMHasVariableBounds", c_int, dm))


def read_bounds(snes: PETSc.SNES, lower: PETSc.Vec, upper: PETSc.Vec) -> bool:
    """Copy them into two vectors. False if they are laid out otherwise than those on any rank."""
    if not layout().bounds[0].read(snes):
        _compute_bounds(snes, lower.duplicate(), upper.duplicate())
    bounds = [constructor("Vec")(field.read(snes)) for field in layout().bounds]
    sizes = {vec.getLocalSize() for vec in (*bounds, lower)}
    if fits := all(snes.comm.tompi4py().allgather(len(sizes) == 1)):
        for bound, copy in zip(bounds, (lower, upper)):
            bound.copy(copy)
    return fits


def _compute_bounds(snes: PETSc.SNES, lower: PETSc.Vec, upper: PETSc.Vec) -> None:
    """As under vinewtonrsls, a callback is asked once, and its answer holds until a reset."""
    lower.set(PETSc.NINFINITY)
    upper.set(PETSc.INFINITY)
    if compute := layout().bounds_callback.read(snes):
        run(_Bounds(compute), snes.handle, lower.handle, upper.handle)
    else:
        call("DMComputeVariableBounds", snes.getDM(), lower, upper)
    snes.setVariableBounds(lower, upper)
    lower.destroy()
    upper.destroy()


def release_bounds(snes: PETSc.SNES) -> None:
    """What the reset of a VI type does. Nobody else frees them."""
    for field in layout().bounds:
        call("VecDestroy", byref(c_void_p(field.read(snes))))
        field.write(snes, None)
    layout().bounds_are_given.write(snes, 0)


def is_reset(snes: PETSc.SNES) -> bool:
    return not layout().function_vector.read(snes)


def use_galerkin(pc: PETSc.PC) -> None:
    """Coarse grids know nothing of the active set, so they must come from the fine matrix."""
    if pc.getType() == "mg":
        call("PCMGSetGalerkin", pc, _GALERKIN_BOTH)


def differences_its_jacobian(snes: PETSc.SNES) -> bool:
    function = get("SNESGetJacobian", c_void_p, snes, None, None, unwanted=1)
    return function in [address(f"SNESComputeJacobianDefault{kind}") for kind in ("", "Color")]


@contextmanager
def guarded_residual(
    snes: PETSc.SNES, spare: PETSc.Vec, project: Callable[[PETSc.Vec], object]
) -> Iterator[None]:
    """Meanwhile the application sees the projection of any point that PETSc asks about."""
    dm = snes.getDM()
    original = _Function(get("DMSNESGetFunction", c_void_p, dm, unwanted=1) or 0)
    errors: list[BaseException] = []

    def evaluate(handle: int, x: int, f: int, context: int) -> int:
        call("VecCopy", c_void_p(x), spare)
        project(spare)
        return with_traps(original, handle, spare.handle, f, context)

    guard = callback(_Function, evaluate, errors.append)
    call("DMSNESSetFunction", dm, guard, None)
    try:
        yield
    finally:
        call("DMSNESSetFunction", dm, original, None)
        if errors:
            raise errors[0]
