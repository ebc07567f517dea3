"""The codecs that an experiment compares."""
