"""Files of readings. Each kind is opened as a ``Table``, and one reader takes it from there."""
