"""The engine of `layered` for mono sensors: a base layer, then sectors of neighbouring views."""
