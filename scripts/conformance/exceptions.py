"""The cases that are not judged like the rest, each with its reason."""

# These may do more work than Newton or find another root. They may not crash or fail.
EXPLAINED = {
    "snes_ex15-mf": "to 1e-12 the nested steps on exact factors save no product, and add solves",
    "snes_ex22-1": "multigrid on a differenced matrix is set up before KSPSolve, and again in it",
    "snes_ex48-4": "it trades three assemblies and set-ups in ten for steps on the old hierarchy",
    "snes_ex59-2": "on 15 unknowns its shortcuts and their tests save one set-up of five",
    "snes_ex28-4": "a loose first step leads to where the field split is three times slower",
    "ts_ex10-2": "on 40 unknowns its shortcuts and their tests save nine set-ups of 39",
}

# Newton's own run is no standard here, so these are left out.
NEWTON_IS_WRONG = {
    "snes_tests_ex15-quad_hdiv_3": "newtonls claims to have converged while the residual is 3.6",
}

# The solutions of cases whose names begin so are not compared.
NO_UNIQUE_SOLUTION = {
    "snes_ex62-2d_q1_p0": "the pressure is fixed only up to a constant",
}
