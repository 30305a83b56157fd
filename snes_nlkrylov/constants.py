"""Every tuned constant of the default preset, each with its reason.

All are ratios or counts of steps. None depends on units, on the number of unknowns or on a clock.
The prices of the application's calls are in `control/prices.py`.
"""

# Contraction

#: A shortcut is kept if it leaves at most this part of ‖M⁻¹f‖. More, and Newton's step is better.
CONTRACTS = 0.7
#: A predicted start, or a Newton step after which shortcuts resume, must leave at most this.
#: Then Kantorovich's condition holds with room to spare, and the root ahead is the same.
CONTRACTS_WELL = 0.25
#: Steps are planned so that the error falls as far as ‖f‖ has to. It may miss by this factor, as
#: their ratio drifts on any problem. Under penalty rows it misses by far more.
SLACK = 5.0
#: The last step is planned to pass the tolerance by this factor: a miss costs an assembly.
SAFETY = 2.0
#: Rows whose sizes lie within the first factor are in one unit. Beyond the second, inner solves
#: weigh them. Between the two, weights cost a field split half as many steps again.
BALANCED, UNBALANCED = 100.0, 1e6

# Watchdog

#: Newton steps within which their length must halve: in a solve that goes on from the last root,
#: which must not wander, and from a cold start.
PATIENCE_ON_PATH, PATIENCE_COLD = 4, 15
#: On a path no step may be so much longer than all before it, as it would be next to a fold.
GROWTH = 2.0
#: A start this near the last root, beside that root's norm, goes on from it.
NEAR_ROOT = 0.25
#: Inner steps within which a residual must contract. Then the application's KSP may try.
STAGNATION = 100
#: A shortcut that keeps failing is tried again after at most so many chances.
LONGEST_PAUSE = 16

# Inner solves

#: The loosest forcing term on a new Jacobian. Looser steps cost more than the inner steps saved.
LOOSEST = 0.1
#: The loosest for a last step, however near the root it starts.
ACCURATE = 3e-3
#: The loosest on an old matrix, whose steps gain little anyway.
LOOSEST_STALE = 0.3
#: After so many inner steps, slow modes are worth a product each to keep.
LONG_SOLVE = 12
#: With fewer entries a row it takes more, as the window then costs more beside the PC.
LONG_ROW = 30
#: The directions kept under a short recurrence, where streaming them is most of a step's cost.
SHORT_K = 10

# Keeping the preconditioner

#: It is set up once the applications lost to its age cost this part of a set-up.
WASTE = 0.5

# Matrix-free steps

#: Inner steps start at this and double while the model holds: long early steps leave the basin.
FEWEST_STEPS = 4
#: The model errors below which the model holds, and above which it fails.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: While it holds, differences grow this long, as their rounding drowns the slow modes.
LONGEST_STRETCH = 1000.0
#: The step length where Newton only halves the error. 2 might cross over to another root.
OVERSHOOT = 1.8

# Pseudo-transient continuation

#: The first shift of the diagonal. Later ones aim at this model error.
FIRST_SHIFT, SHIFT_AIM = 0.03, 0.4
#: The steps within which a last resort must lower ‖f‖ by a tenth. It may go uphill for long.
RESORT_PATIENCE = 60
