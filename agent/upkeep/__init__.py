"""How the running agent looks after itself."""
