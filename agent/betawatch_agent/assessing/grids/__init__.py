"""Grids in the store: computing them, and carrying them between machines."""
