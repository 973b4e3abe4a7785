"""From the true state to the frames that arrive: noise, faults and links."""
