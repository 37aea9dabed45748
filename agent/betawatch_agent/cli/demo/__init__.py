"""What ``betawatch demo`` runs.

``demonstration`` starts the real agent and its broker in a temporary folder, on the site file
``demonstration.toml``. ``simulation`` makes the readings of its structures, a week at a time. They
are sent over MQTT, and what is printed comes back over MQTT, as it would to any other program.
"""
