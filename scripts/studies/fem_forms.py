"""What a finite-element workload is, and the pieces from which one is put together."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh


@dataclass
class Workload:
    """residual(unknown) = 0, solved once for each item of `schedule`, or integrated by a TS."""

    residual: ufl.Form
    unknown: fem.Function
    options: str
    conditions: Sequence = ()
    #: Drawing an item sets the load or the time level of the next solve.
    schedule: Iterable = (None,)
    symmetric: bool = False
    #: Functions of position that span the near null space, for GAMG.
    modes: Sequence[Callable] = ()
    #: The unknown's time derivative, if a TS is to supply it.
    rate: fem.Function | None = None
    #: The bilinear form from which the PC is built, if that is not the Jacobian.
    preconditioner: ufl.Form | None = None
    #: That of a march by backward Euler, where a study needs it.
    time_step: float | None = None


@functools.cache
def box(cells, lengths=None, shape=None):
    """Kept, so that all solvers see one partition and their answers can be compared."""
    create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    corners = np.array([np.zeros(len(cells)), lengths or np.ones(len(cells))], float)
    return create(MPI.COMM_WORLD, corners, cells, *([mesh.CellType[shape]] if shape else []))


def lagrange(domain, *fields):
    """Lagrange fields, each given as a degree or as (degree, components)."""
    cell, fields = domain.basix_cell(), [f if isinstance(f, tuple) else (f,) for f in fields]
    parts = [element("P", cell, f[0], shape=f[1:] or None) for f in fields]
    whole = mixed_element(parts) if len(parts) > 1 else parts[0]
    return fem.Function(fem.functionspace(domain, whole))


def tester(unknown):
    return ufl.TestFunction(unknown.function_space)


def quadrature(degree):
    """For integrands that are no polynomials, whose degree UFL overestimates."""
    return ufl.dx(degree=degree)


def plane(axis, *places):
    return lambda x: np.isclose(x[axis][:, None], places).any(axis=1)


def boundary(x):
    return np.ones_like(x[0], bool)


def origin(x):
    return np.linalg.norm(x, axis=0) < 1e-12


def fix(unknown, where, values=None, field=None):
    """A Dirichlet condition, zero by default, on the whole unknown or one of its fields."""
    whole = unknown.function_space
    domain, part = whole.mesh, whole if field is None else whole.sub(field)
    data = fem.Function(whole if field is None else part.collapse()[0])
    if values:
        data.interpolate(values)
    dimension = 0 if where is origin else domain.topology.dim - 1
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    entities = mesh.locate_entities_boundary(domain, dimension, where)
    if field is None:
        return fem.dirichletbc(data, fem.locate_dofs_topological(whole, dimension, entities))
    dofs = fem.locate_dofs_topological((part, data.function_space), dimension, entities)
    return fem.dirichletbc(data, dofs, part)


def ramp(constant, values):
    for value in values:
        constant.value = value
        yield


def march(previous, unknown, steps):
    for _ in range(steps):
        previous.x.array[:] = unknown.x.array
        yield
