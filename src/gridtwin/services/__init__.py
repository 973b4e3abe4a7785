"""What runs until it is stopped, with its settings, /healthz and /metrics."""
