"""All that knows of PETSc's versions, of ctypes, or of what petsc4py lacks: a topic a file."""
