"""The front door: options, the solver, projections and the research toolkit."""
