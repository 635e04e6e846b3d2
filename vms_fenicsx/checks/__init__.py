"""Checks of a result against what its data imply. Each names a cause, a place and a cure."""
