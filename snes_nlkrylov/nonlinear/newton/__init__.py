"""What we do inside PETSc's Newton loop: its linear solves, shortcuts and natural damping."""
