"""From the frames of one partition to snapshots. No I/O and no clock."""
