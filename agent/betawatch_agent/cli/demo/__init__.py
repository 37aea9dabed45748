"""What ``betawatch demo`` runs."""
