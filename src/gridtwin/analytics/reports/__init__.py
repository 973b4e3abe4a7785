"""What happened in a recording or a run, gathered once and shown as text, JSON or a page."""
