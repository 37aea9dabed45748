"""Readings in time: from what each sensor sent to the evidence, and to the sensor's health.

``RunningStatistics`` takes an asset's readings in any order. Where their order does not matter,
they go straight into the evidence. Each channel's readings also pass through a ``reordering``
buffer, which sorts late ones in, and then through its ``ChannelSeries``:

    readings → freezing → blocks → change test (on the residuals of a trend)
                                 → weighting (in pairs if correlated, and for memory) → evidence

Channels are also tested together. A ``joint_buffer`` takes their rows, and passes them through

    frames (one value of each channel) → components → the ``joint`` test

whose verdicts go back into the reorder buffers, and from there to each channel's change test.

Every stage works on arrays, and gives the same result however the readings are batched. A pass
costs about as much for one reading as for a hundred, so readings stay in the buffer for as long as
every stage can tell that they change nothing (``can_wait``).

``storage`` turns all of this into the bytes of a checkpoint, and back. With two of those,
``recent`` lets a ``Monitor`` go back in time.
"""
