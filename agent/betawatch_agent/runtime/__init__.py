"""The running agent: its pipeline, what supervises it, and its checks of itself."""
