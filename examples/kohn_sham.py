"""A Kohn-Sham model with two orbitals: H(V)V = VΛ, with H(V) = L + diag(L⁻¹ρ - γρ^⅓).

    mpiexec -n 4 python examples/kohn_sham.py -n 16 -gamma 0.5 -normalisation orthonormal
    mpiexec -n 4 python examples/kohn_sham.py -normalisation fixed

The normalisation is VᵀV = I, or CᵀV = I for a fixed C. problems/kohn_sham.py has the model.
"""

from problems.kohn_sham import KohnSham
from problems.options import options
from problems.runner import run

if __name__ == "__main__":
    normalisation = options.getString("normalisation", "orthonormal")
    problem = KohnSham(options.getInt("n", 16), options.getReal("gamma", 0.5), normalisation)
    run(problem, "snes_nlkrylov.GCRO")
