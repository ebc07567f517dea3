"""`make bench`: lfgnn against its peers, as docs/performance.md describes it."""
