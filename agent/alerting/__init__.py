"""Storing and sending what ``agent.alerts`` decides."""
