"""Carries a message to a person, through Apprise, or to a program's webhook."""
