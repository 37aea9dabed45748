"""The ways in which readings reach the store, and leave it."""
