"""Case files: a problem, a method and the wanted results, written in TOML."""
