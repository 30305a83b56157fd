"""The tuned constants of the default preset that several modules share, each with its reason.

All are ratios or counts. None depends on units or on a clock. A constant that one module alone uses
stands at its top, and the prices of the application's calls are in `linear/account.py`.
"""

#: An iteration makes progress if it leaves at most this part of the residual.
CONTRACTS = 0.7
#: A shortcut must leave at most this. Then Kantorovich's condition holds with room to spare.
CONTRACTS_WELL = 0.25
#: A start this near the last root, beside that root's norm, goes on from it.
NEAR_ROOT = 0.25
#: A length from here up counts as the whole step, since a search that minimises never gives 1.
NEARLY_WHOLE = 0.75

# Linear solves

#: The default m and k: the most steps of a cycle, and the directions that the window keeps.
CYCLE_STEPS, WINDOW = 20, 15
#: The loosest forcing term. Looser steps cost more than the inner steps that they save.
LOOSEST = 0.1
#: A solve on old factors stands for an exact one once it has gained this much.
TIGHTEST = 1e-11
#: Rows whose sizes lie within this factor are in one unit.
BALANCED = 100.0
#: The inner steps within which a residual must contract. Then the application's KSP may try.
STAGNATION = 100
#: After so many inner steps, slow modes are worth a product each to keep.
LONG_SOLVE = 12
#: The directions kept under a short recurrence, where streaming them is most of a step's cost.
SHORT_K = 10
#: PETSc's default. A longer restart is the application's choice, which our solves follow.
PETSC_RESTART = 30
#: Work vectors that nobody asked for take at most this part of the memory that is left.
SPARE_MEMORY = 0.5
