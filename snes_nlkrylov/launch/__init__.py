"""Runs a program that was written for Newton under our solver, with no edit.

In the `nlkrylov` command, which loads neither MPI nor PETSc:
  command        reads the command line
  environment    checks a command, and makes the environment that brings us into it
  linkage        tells which PETSc a program is linked to
  run            `nlkrylov run`
  compare        `nlkrylov compare`: which runs to make
  trials         makes one run, and reads its records
  agreement      judges two runs' answers
  timing         judges their times
  verdict        puts the judgements into words

With no arguments the command runs `check`, a test of the installation.

In the program:
  startup/       is on PYTHONPATH, so that every interpreter loads `early`
  find_library   tells PETSc where Python's library is
  early          waits until PETSc has started
  interpreter_lock
                 lets any thread of a compiled program solve
  arrival        brings our solver in, or leaves the program to Newton
  roll_call      finds out whether every rank has the launcher's environment
  host           puts our solver into each SNES
  newton_solver  takes over DOLFINx's NewtonSolver
  stand_in       is the SNES that solves in its place
  recorder       writes a record of each solve for `compare`
  fingerprint    reduces a solution to a few numbers
"""
