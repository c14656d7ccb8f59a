"""What is known of ranging beacons, whichever estimator takes them."""

TAG_SIGMA = 0.3  # m: an antenna's delay that nobody has calibrated, which all beacons share
BEACON_SIGMA = 0.08  # m: each one's own, and the error of its survey
PATTERN_M = 0.5  # m: the antennas' patterns and the reflections are others after this much travel,
PATTERN_TURN = 1.0  # or after this many radians
SAME_BEACON_M = 0.1  # two antennas fit no closer
NEAR_SHARE = 0.3  # of the beacons' distance: an estimate that is vaguer than this is beyond one Jacobian
