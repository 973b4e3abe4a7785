"""Kafka topics and clients."""
