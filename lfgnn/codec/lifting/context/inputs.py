"""The context network's inputs by name. Each number is a place in a node's row of 40.

Every input is the logarithm of a magnitude, in one of three measures. The constants below are in
the order of the row, so each measure has one stretch of it.
"""

# Measured in levels, against the spread that is expected nearby.
GUIDE_COEFFICIENTS = 0  # Eight of them.
GUIDES_AT_SITE = 8  # Eight.
FIT = 16
FIT_LESS_BASE = 17
PREDICTION = 18
HEADROOM = 19  # From the prediction up to the peak.
SLOPES = 20  # Two: the roots of the structure tensor's eigenvalues.

# Measured in half steps, against the same spread.
FIRST_IN_HALF_STEPS = 22
SAME_COLOUR_ENERGY = 22
OWN_ENERGY = 23
MESSAGES = 24  # Four.

# Taken as they are.
FIRST_PLAIN = 28
MESSAGE_WEIGHTS = 28  # Four.
NODE_DEGREE = 32
NODE_SPREAD = 33
SUPPORTS = 34  # Two.
TILT = 36
RADIUS = 37
STEP = 38
EXPECTED_ENERGY = 39
