"""What we do inside PETSc's Newton loop: the accuracy of its solves, and shortcuts."""
