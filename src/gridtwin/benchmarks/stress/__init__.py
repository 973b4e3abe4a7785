"""The parts of `gridtwin stress`: loading the whole stream, and judging what it did."""
