"""Fit many recordings unattended: manifest -> jobs -> workers -> summary."""

from tunefield.batch.running import fit_many as fit_many
