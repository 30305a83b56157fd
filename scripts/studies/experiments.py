"""The paper's experiments, with its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from problems.bratu import Bratu
from problems.delay_eigenproblem import DelayEigenproblem
from problems.h_equation import HEquation
from problems.kohn_sham import KohnSham
from problems.lennard_jones import LennardJones
from problems.riccati import Riccati

from .solving import ours, solve

METHODS = "GCR", "GMRESR", "GCRO", "LGMRES"
#: Eisenstat and Walker's second choice, with the paper's constants.
FORCING = "-snes_ksp_ew -snes_ksp_ew_version 2 -snes_ksp_ew_rtol0 0.3333 -snes_ksp_ew_alpha 1.618"


@dataclass(frozen=True)
class Experiment:
    create: Callable
    m: int
    k: int
    theta: float
    rtol: float
    iterations: int
    #: Anderson's window and damping.
    anderson: tuple[int, float]
    #: Newton's inner solver.
    krylov: str
    budget: int = 4000

    def solvers(self):
        """Options by name."""
        paper = f"-snes_nlkrylov_preset paper -snes_nlkrylov_m {self.m} -snes_nlkrylov_k {self.k}"
        adaptive = f"-snes_nlkrylov_update adaptive -snes_nlkrylov_theta {self.theta}"
        window, damping = self.anderson
        return {
            **{method: f"{ours(method)} {paper}" for method in METHODS},
            **{f"{method}-A": f"{ours(method)} {paper} {adaptive}" for method in METHODS},
            "Orthomin": f"{ours('Orthomin')} {paper}",
            "Newton-Krylov": f"-snes_type newtonls -pc_type none -ksp_type {self.krylov} {FORCING} "
            "-snes_max_linear_solve_fail 10000",
            "Anderson": f"-snes_type anderson -snes_anderson_m {window} "
            f"-snes_anderson_beta {damping}",
            "default GCRO": ours(),
        }

    def run(self, problem, text, solver=None):
        jacobian = "exact" if "exact" in problem.jacobians() else "differences"
        text += " -snes_mf" * (jacobian == "differences" and "newtonls" in text)
        # An iteration of Anderson's is one evaluation.
        text += f" -snes_max_it {1000 if 'anderson' in text else self.iterations}"
        return solve(problem, text, self.rtol, self.budget, jacobian, solver)


_GMRES = "gmres -ksp_gmres_restart 200 -ksp_max_it 200"
_MINRES = "minres -ksp_max_it 200"
_BRATU = Experiment(Bratu, 20, 10, 1e-3, 1e-14, 600, (10, 0.1), _MINRES, budget=15_000)
_H = Experiment(HEquation, 4, 10, 1e-2, 1e-12, 30, (10, 1), _GMRES)
_KOHN_SHAM = Experiment(KohnSham, 20, 10, 1e-3, 1.8e-11, 50, (10, 0.1), _GMRES)

EXPERIMENTS = {
    "Lennard-Jones": Experiment(
        LennardJones, 5, 2, 1e-3, 1e-14, 250, (10, 3e-4), "minres -ksp_max_it 40"
    ),
    "H-equation, ω = 0.99": _H,
    "H-equation, ω = 1": replace(
        _H, create=partial(HEquation, omega=1), iterations=100, budget=1000
    ),
    "Bratu, λ = 0.5": _BRATU,
    "Bratu, λ = 6": replace(_BRATU, create=partial(Bratu, 128, 6), k=50, iterations=100),
    "Riccati": Experiment(Riccati, 8, 6, 1e-4, 1e-15, 60, (12, 0.1), _GMRES),
    "Delay eigenproblem": Experiment(
        DelayEigenproblem, 30, 20, 5e-3, 1e-11, 60, (30, 6e-4), _GMRES
    ),
    "Kohn-Sham, orthonormal": _KOHN_SHAM,
    "Kohn-Sham, fixed": replace(_KOHN_SHAM, create=partial(KohnSham, normalisation="fixed")),
}
QUICK = {
    "H-equation, ω = 0.99": replace(_H, create=partial(HEquation, 500)),
    "Bratu, λ = 0.5": replace(_BRATU, create=partial(Bratu, 12), rtol=1e-10),
}
