"""Runs a program that was written for Newton under our solver, with no edit.

In the `nlkrylov` command, which loads neither MPI nor PETSc unless it runs `check`:
  run            checks a command, and starts it in an environment that brings us in
  trials         makes one recorded run
  standard_input gives each such run the same input
  verdict        judges the answers and the times of such runs
  comparison     holds the runs under Newton, for both of the next
  compare        chooses the runs of `nlkrylov compare`, and words its report
  tune           races the set-ups that `candidates` suggests, and writes the winner's file

In the program, in the order of loading:
  startup/       is on PYTHONPATH, so that every interpreter loads `early`
  early          waits until PETSc has started
  compiled       does what only a C or Fortran program needs
  arrival        brings our solver in on all ranks, or leaves the program to Newton
  host           puts our solver into each SNES
  newton_solver  puts a SNES in the place of DOLFINx's NewtonSolver
  options_file   imposes the file of --options on a solver
  recorder       writes a record of each solve of a trial, with the solver's `traits`
"""
