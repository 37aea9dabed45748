"""Several agents that share a site's assets."""
