"""The equations as UFL forms: a symmetric part, a remainder and a load. No PETSc."""
