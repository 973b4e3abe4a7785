"""From frames to estimates: the aligner, the driving loop, its Faust host and the writer."""
