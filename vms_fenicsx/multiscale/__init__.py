"""Embedding, projector, Green's operators and correction, from `A`, `C`, `f` and `E` alone."""
