"""Comparisons of models and baselines on the user's own data."""
