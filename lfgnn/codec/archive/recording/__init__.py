"""The archive engine for groups of pages, in which a sample also hears the pages before it."""
