"""Other processes for slow mathematics, on this machine or on a cluster."""
