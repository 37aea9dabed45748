"""Measurements that are too long for the tests, and the exact answers that both use."""
