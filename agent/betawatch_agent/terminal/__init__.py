"""Figures and progress as a person reads them in a terminal or a log."""
