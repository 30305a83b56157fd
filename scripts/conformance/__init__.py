"""PETSc's SNES and TS tests, each run under Newton and again in each way of using the plugin.

blocks      reads the TEST block at the end of a source file
catalogue   turns the blocks into the cases that this PETSc can run
samples     says which of those to try
programs    compiles them
ways        lists those ways: by the SNES type, and by the launcher
runs        runs one, and keeps what it wrote
records     reads what it wrote
verdicts    judges the plugin's run by Newton's
exceptions  lists the cases that are judged differently, and why
report      adds the verdicts up
"""
