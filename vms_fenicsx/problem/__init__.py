"""Domains, coefficients, boundary conditions and their validation. Knows no degree or solver."""
