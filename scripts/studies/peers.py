"""The set-ups of PETSc's own solvers from which each problem's best is picked."""

_KRYLOV = {
    "GMRES(30)": "gmres",
    "GMRES(200)": "gmres -ksp_gmres_restart 200",
    "LGMRES": "lgmres",
    "BiCGStab": "bcgs",
}
_SYMMETRIC_KRYLOV = {"CG": "cg", "MINRES": "minres"}


def peers(symmetric):
    """Options by name."""
    kinds = _KRYLOV | (_SYMMETRIC_KRYLOV if symmetric else {})
    newton = {
        f"Newton-{name}{label}": f"-snes_type newtonls -ksp_type {kind} {forcing}"
        for name, kind in reversed(kinds.items())
        for label, forcing in ((", forcing", "-snes_ksp_ew"), ("", ""))
    }
    return newton | {kind: f"-snes_type {kind}" for kind in ("ngmres", "anderson", "qn")}
