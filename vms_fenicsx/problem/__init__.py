"""Equations, coefficients and boundary conditions, checked. Knows no degree or solver."""
