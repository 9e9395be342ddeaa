"""The benchmarks: `topics` says what is measured, and `rig` how. Run them with scripts/bench."""
