"""PETSc's matrices and solvers, with checked answers. Knows no finite elements."""
