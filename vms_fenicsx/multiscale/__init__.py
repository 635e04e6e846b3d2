"""The paper's method: projector, Green's operators, correction and bounds."""
