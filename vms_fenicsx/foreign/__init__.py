"""Other programs' files, read by VTK, meshio and Gmsh.

On a damaged file these libraries may print, exit, crash or never return. So they run in a process
of their own, which loads nothing of vms_fenicsx but this package, and hands back a `Grid`.
"""
