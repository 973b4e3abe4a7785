"""Making data for the GNNs and training them."""
