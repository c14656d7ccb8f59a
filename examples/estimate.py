"""A rover circles among four beacons. Its run is estimated at once, and then a sample at a time."""

import numpy as np

import fusiond

RADIUS, RATE = 3.0, 0.5  # m, rad/s
BEACONS = np.array([[-6, -6, -2.5], [-6, 6, -0.5], [6, 6, -2.5], [6, -6, -0.5]])
CONFIG = {"platform": "rover", "sources": {"beacons": {"kind": "range"}}}

rng = np.random.default_rng(1)
t = np.arange(0, 20, 0.02)
true = RADIUS * np.column_stack((np.sin(RATE * t), -np.cos(RATE * t), 0 * t))
readings = {"gx": 0, "gy": 0, "gz": RATE, "ax": 0, "ay": RADIUS * RATE**2, "az": -9.81}
imu = {"t": t} | {name: value + rng.normal(0, 0.01, len(t)) for name, value in readings.items()}
heard = np.resize(BEACONS, true.shape)
distance = np.linalg.norm(true - heard, axis=1) + rng.normal(0, 0.05, len(t))
beacons = {"t": t, "north": heard[:, 0], "east": heard[:, 1], "down": heard[:, 2], "range": distance}

rows = fusiond.estimate({"imu": imu, "beacons": beacons}, CONFIG)
print(f"at once: north {rows['north'][-1]:.2f}, east {rows['east'][-1]:.2f}")

running = fusiond.Filter(CONFIG)
for k in range(len(t)):
    running.push("beacons", **{name: column[k] for name, column in beacons.items()})
    state = running.push("imu", **{name: column[k] for name, column in imu.items()})
print(f"one by one: north {state.position[0]:.2f}, east {state.position[1]:.2f}")
print(f"the truth: north {true[-1, 0]:.2f}, east {true[-1, 1]:.2f}")
