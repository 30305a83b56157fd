"""The paper's nlGCR, nlGMRESR and nlGCRO, written out on Vecs. It uses nothing of the package.

    mpiexec -n 2 python examples/paper_in_brief.py

Each solves the paper's first Bratu problem, and its answer is checked against the known max u.
That problem needs neither the paper's line search nor its restarts, so both are left out.
"""

from collections import deque

from problems import PETSc
from problems.bratu import Bratu


def orthogonalise(v, window, p=None):
    """Replace v by (I - VVᴴ)v. If v is the image of a direction p, that changes along with it."""
    for p_i, v_i in window:
        beta = v.dot(v_i)
        v.axpy(-beta, v_i)
        if p:
            p.axpy(-beta, p_i)


def nlkrylov(problem, method, m=20, k=10, rtol=1e-14):
    """Returns the root, and the number of iterations."""
    x, window = problem.start(), deque(maxlen=k)  # The last k pairs (p, v), with v ≈ Jp.
    deflated = window if method == "nlGCRO" else []

    class Shell:
        def mult(self, mat, p, v):
            problem.product(x, p, v)  # v = J(x)p
            orthogonalise(v, deflated)

    gmres = PETSc.KSP().create()
    gmres.setOperators(PETSc.Mat().createPython((x.getSizes(),) * 2, Shell()).setUp())
    gmres.getPC().setType("none")
    gmres.setTolerances(rtol=0, max_it=m)

    problem.residual(x, f := x.duplicate())
    target, iterations = rtol * f.norm(), 0
    while f.norm() > target and iterations < 1000:
        p, v = f.copy(), f.duplicate()  # nlGCR's direction is the residual itself.
        if method != "nlGCR":
            orthogonalise(p, deflated)
            gmres.solve(p, p)
        problem.product(x, p, v)
        orthogonalise(v, window, p)
        p.scale(1 / v.normalize())
        window.append((p, v))
        for p_i, v_i in window:  # x becomes x - PVᴴf.
            x.axpy(-f.dot(v_i), p_i)
        problem.residual(x, f)
        iterations += 1
    gmres.destroy()
    return x, iterations


if __name__ == "__main__":
    bratu = Bratu()
    for method in "nlGCR", "nlGMRESR", "nlGCRO":
        root, iterations = nlkrylov(bratu, method)
        is_right, text = bratu.check(root)
        PETSc.Sys.Print(f"{method:8} {iterations:3} iterations, {text}")
        if not is_right:
            raise SystemExit(f"{method} has missed the root")
