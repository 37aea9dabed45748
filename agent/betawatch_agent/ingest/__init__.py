"""Brings readings and corrections into the store. Nothing here waits for mathematics.

``ingest`` takes messages from the broker: it decodes whatever is waiting, commits that together,
and only then acknowledges it. ``deliveries`` stores decoded messages, also on a retry of rejected
ones. ``corrections`` carries out retractions, fresh starts and confirmations.

``importing`` takes a file, once all of it has been understood, and ``folders`` does so for files
that loggers keep writing. ``untimed`` recognises a file whose rows have neither id nor time.
``replay`` and ``exporting`` send readings out again.
"""
