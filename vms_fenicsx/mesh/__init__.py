"""Meshes with named boundaries and regions: generators, readers and geometry."""
