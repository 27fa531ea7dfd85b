"""What the benchmarks share: records, timing, cells and the formats of tables."""
