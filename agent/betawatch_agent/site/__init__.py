"""The site file: reading it, and checking it."""
