"""The connection to a broker, over MQTT 5 or 3.1.1.

``link`` keeps a persistent session at QoS 1, and reconnects for as long as it is open. It hands on
each message with the means to acknowledge it, so the broker keeps a reading until it is on disk.
``bulk`` is the paho client beneath it, tuned for a backlog.

``settings`` is the site file's ``[mqtt]`` table. ``filters`` merges topic filters that overlap,
since a broker may deliver a message once for each filter that it matches.
"""
