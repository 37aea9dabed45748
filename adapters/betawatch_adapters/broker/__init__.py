"""The broker that the agent runs when the site has none."""
