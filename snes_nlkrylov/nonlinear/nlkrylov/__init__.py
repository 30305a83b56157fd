"""The loops that are written in Python: the paper's, Newton's within bounds, and last resorts.

"The paper" is Werner, Wan and Międlar, "nlKrylov: A Unified Framework for Nonlinear GCR-type Krylov
Subspace Methods". Start with `paper.py`, which has its algorithm, and `safeguard.py`, which has the
order of the loops under the default preset.

Each loop is a generator of iterates, and raises `Stop` if it cannot go on. `here` is the present
point. g is the residual f as the linear model weighs it, and the merit is ‖g‖; without bounds, a
scale or a null space, g = f. See `problem/model.py`.
"""
