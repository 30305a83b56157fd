"""The nonlinear methods: our part in PETSc's Newton loop, and the paper's own loop."""
