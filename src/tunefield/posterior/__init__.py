"""The posterior: the Fit, its diagnostics and file, and what is derived from it."""
