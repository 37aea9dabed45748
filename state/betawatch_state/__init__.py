"""SQLite: the readings, and everything that is derived from them. One table a file."""
