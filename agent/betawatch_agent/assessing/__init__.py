"""From an asset's stored readings to its assessment."""
