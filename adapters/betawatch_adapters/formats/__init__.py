"""Message formats. Each has a decoder, which turns a ``Delivery`` into ``Record``s."""
