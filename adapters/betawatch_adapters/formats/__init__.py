"""The formats in which sensors and their networks send messages, one to a file.

A decoder takes a ``Delivery`` and yields ``Record``s: values that share a time, unchecked and under
the sender's own names. It knows nothing of channels. ``records`` defines that interface, and
``content`` reads bytes as text or JSON within limits that bound time and memory.

To add a format, write its decoder and list it in ``source.FORMATS``, with the keys that it takes.
"""
