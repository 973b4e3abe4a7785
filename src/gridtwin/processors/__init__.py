"""From frames to estimates: the aligner, the Faust worker and the writer."""
