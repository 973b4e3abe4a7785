"""Kafka's topics and clients, and the queues of the demo."""
