"""This engine codes `layered` on mono sensors: a base layer, then sectors of nearby views."""
