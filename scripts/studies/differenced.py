"""The part `differenced`: DOLFINx workloads under -snes_mf_operator, with a matrix for the PC.

Each Krylov step of newtonls then calls the residual. DOLFINx is imported late, as in `fem`.
"""

from dataclasses import replace
from functools import partial

from . import fem, race
from .solving import EVENTS, NEWTON

#: A workload of `iterative`, its size beside the plan's, its PC, and whether the PC's matrix is
#: Picard's, which lacks the derivatives of the coefficients.
WORKLOADS = {
    "quench, ILU": ("quench", 0.6, "", False),
    "quench, hypre, Picard": ("quench", 0.6, None, True),
    "bending, ILU": ("bending", 0.6, "-ksp_gmres_restart 100", False),
    "bending, GAMG": ("bending", 0.6, "-pc_type gamg", False),
    "electrolyte, ILU": ("electrolyte", 0.8, "", False),
    "flame, Schwarz, Picard": ("flame", 0.6, None, True),
}
DIFFERENCED = "-snes_mf_operator -snes_max_funcs 100000 -snes_linesearch_type basic"
PEERS = {
    "forcing": "-snes_ksp_ew -ksp_pc_side right",
    "lagged by 5": "-snes_lag_jacobian 5 -snes_lag_jacobian_persists",
    "lagged by 5, forcing": "-snes_lag_jacobian 5 -snes_lag_jacobian_persists -snes_ksp_ew",
}


def _picard(workload):
    """The derivative by the unknown's gradient, with a mass matrix for all the other terms."""
    import ufl
    from ufl.algorithms import expand_derivatives

    unknown, form = workload.unknown, expand_derivatives(workload.residual)
    moving, trial = unknown.copy(), ufl.TrialFunction(unknown.function_space)
    frozen = ufl.replace(form, {ufl.grad(unknown): ufl.grad(moving)})
    diffusion = ufl.derivative(frozen, moving, trial)
    return diffusion + ufl.inner(trial, form.arguments()[0]) / workload.time_step * ufl.dx


def _create(name, plan):
    source, size, linear, is_picard = WORKLOADS[name]
    workload = fem.create(source, replace(plan, size=size * plan.size))
    options = f"{DIFFERENCED} {workload.options if linear is None else linear}"
    return replace(
        workload, options=options, preconditioner=_picard(workload) if is_picard else None
    )


def _compare(name, plan):
    from .fem_stepping import solve

    def run(text, limit):
        return solve(_create(name, plan), text, limit, EVENTS)

    chosen = list(PEERS.items())[: plan.peers]
    peers = {label: f"{NEWTON} {text} {fem.PEER_LIMITS}" for label, text in chosen}
    result = race.race(name, run, fem.ENTRANTS, plan.timings(3), peers, tolerance=fem.AGREEMENT)
    workload = _create(name, plan)
    return result | {"facts": {"unknowns": f"{workload.unknown.x.petsc_vec.size:,}"}}


def cases(plan):
    return {name: partial(_compare, name, plan) for name in WORKLOADS}


def rows(results):
    return race.rows(results, plain="newtonls")
