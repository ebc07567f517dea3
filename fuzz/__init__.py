"""`make fuzz`: coverage-guided fuzzers of the parsers, and the checks that they run."""
