"""Variable bounds as a SNES holds them, and keeping PETSc's own code within them."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .calls import address, call, get, getter
from .layout import layout

_Bounds = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_Function = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p)
_GALERKIN_BOTH = 0
_dm, _dm_has_bounds = getter("SNESGetDM", c_void_p), getter("DMHasVariableBounds", c_int)


def has_bounds(snes: PETSc.SNES) -> bool:
    """Whether it has bounds that its type keeps to. newtonls ignores them, wherever they are."""
    fields = layout()
    given = fields.bounds_callback.read(snes) or fields.bounds[0].read(snes)
    return bool(given or _dm_has_bounds(_dm(snes.handle))) and snes.getType() != "newtonls"


def read_bounds(snes: PETSc.SNES, lower: PETSc.Vec, upper: PETSc.Vec) -> bool:
    """Copy them into two vectors. False if they are laid out otherwise than those on any rank."""
    fields = layout()
    if not fields.bounds[0].read(snes):
        _compute_bounds(snes, lower.duplicate(), upper.duplicate())
    handles = [c_void_p(field.read(snes)) for field in fields.bounds]
    sizes = {get("VecGetLocalSize", ctypes.c_int64, handle) for handle in handles}
    if not all(snes.comm.tompi4py().allgather(sizes == {lower.getLocalSize()})):
        return False
    for handle, copy in zip(handles, (lower, upper)):
        call("VecCopy", handle, copy)
    return True


def _compute_bounds(snes: PETSc.SNES, lower: PETSc.Vec, upper: PETSc.Vec) -> None:
    """As under vinewtonrsls, a callback is asked once, and its answer holds until a reset."""
    lower.set(PETSc.NINFINITY)
    upper.set(PETSc.INFINITY)
    if not (callback := layout().bounds_callback.read(snes)):
        call("DMComputeVariableBounds", snes.getDM(), lower, upper)
    elif code := _Bounds(callback)(snes.handle, lower.handle, upper.handle):
        raise PETSc.Error(code)
    snes.setVariableBounds(lower, upper)
    lower.destroy()
    upper.destroy()


def release_bounds(snes: PETSc.SNES) -> None:
    """What the reset of a VI type does. Nobody else frees them."""
    fields = layout()
    for field in fields.bounds:
        call("VecDestroy", byref(c_void_p(field.read(snes))))
        field.write(snes, None)
    fields.bounds_are_given.write(snes, 0)


def is_reset(snes: PETSc.SNES) -> bool:
    return not layout().function_vector.read(snes)


def use_galerkin(pc: PETSc.PC) -> None:
    """Coarse grids know nothing of the active set, so they must come from the fine matrix."""
    if pc.getType() == "mg":
        call("PCMGSetGalerkin", pc, _GALERKIN_BOTH)


def differences_its_jacobian(snes: PETSc.SNES) -> bool:
    callback = c_void_p()
    call("SNESGetJacobian", snes, None, None, byref(callback), None)
    return callback.value in [address(f"SNESComputeJacobianDefault{c}") for c in ("", "Color")]


@contextmanager
def guarded_residual(
    snes: PETSc.SNES, spare: PETSc.Vec, project: Callable[[PETSc.Vec], object]
) -> Iterator[None]:
    """Meanwhile the application sees the projection of any point that PETSc asks about."""
    dm, original = snes.getDM(), c_void_p()
    call("DMSNESGetFunction", dm, byref(original), None)
    errors: list[BaseException] = []

    @_Function
    def guard(handle: int, x: int, f: int, context: int) -> int:
        try:
            call("VecCopy", c_void_p(x), spare)
            project(spare)
            return _Function(original.value or 0)(handle, spare.handle, f, context)
        except BaseException as error:  # ctypes would print it and go on
            errors.append(error)
            return 0

    call("DMSNESSetFunction", dm, guard, None)
    try:
        yield
    finally:
        call("DMSNESSetFunction", dm, original, None)
        if errors:
            raise errors[0]
