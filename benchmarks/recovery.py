"""`make recovery`: how long after each fault's end the real daemon is whole again, and how fast it stops."""

import time
from math import inf, nan

from fusiond.client import Health, State, Subscriber
from fusiond_tools.sim import Bench, Fault

FAULTS = {
    "IMU unplugged for 3 s": Fault("imu", "unplug", 0, 3),
    "IMU unplugged for 10 s": Fault("imu", "unplug", 0, 10),
    "IMU reboots": Fault("imu", "reboot", 0, 0.5),
    "IMU line is noise for 3 s": Fault("imu", "noise", 0, 3, 0.2),
    "IMU sends NaN for 2 s": Fault("imu", "value", 0, 2, nan),
    "IMU stuck for 2 s": Fault("imu", "stuck", 0, 2),
    "IMU saturated for 1 s": Fault("imu", "value", 0, 1, (34.9, -34.9, 34.9, 156.9, 156.9, -156.9)),
    "IMU clock steps back": Fault("imu", "clock_step", size=-500),
    "GNSS unplugged for 3 s": Fault("gnss", "unplug", 0, 3),
    "GNSS reboots": Fault("gnss", "reboot", 0, 0.5),
    "GNSS line is noise for 3 s": Fault("gnss", "noise", 0, 3, 0.2),
    "GNSS clock steps on": Fault("gnss", "clock_step", size=3600),
    "pose clock steps back": Fault("vslam", "clock_step", size=-500),
}
WATCH_S = 10.0
RIGHT_M, RIGHT_RAD = 6.0, 0.2


def last_unwell(bench: Bench, messages: Subscriber[State | Health], end: float) -> float:
    """When a state was last missing, invalid or wrong, or a health report last showed GNSS or vision out of use."""
    unwell, state_t = -inf, bench.time()
    while bench.time() < end:
        message = messages.receive(0.1)
        if isinstance(message, State):
            t, error = bench.time(message.t), bench.error(message)
            right = (
                message.valid.global_
                and message.valid.heading
                and (error.horizontal or inf) < RIGHT_M
                and (error.attitude or inf) < RIGHT_RAD
            )
            unwell, state_t = unwell if right and t - state_t < 0.1 else t, t
        elif isinstance(message, Health) and (message.sensors["gnss"].rate < 5 or "gnss+vslam" not in message.mode):
            unwell = bench.time(message.t)
    return unwell if end - state_t < 0.5 else inf


def main() -> None:
    lap = [{"seconds": 5, "speed": 6}, {"seconds": 5, "speed": 3, "turn_rate": 0.3}]
    with (
        Bench({"path": lap, "repeat": 25}) as bench,
        bench.daemon(record={"directory": str(bench.directory / "box")}) as daemon,
        Subscriber[State | Health](State, Health, endpoint=bench.endpoint) as messages,
    ):
        last_unwell(bench, messages, WATCH_S)
        for name, fault in FAULTS.items():
            ends = bench.time() + (fault.end if fault.end < inf else 0)
            bench.inject(fault)
            print(f"{name:30}{max(last_unwell(bench, messages, ends + WATCH_S) - ends, 0):5.1f} s", flush=True)
        asked = time.monotonic()
        daemon.terminate()
        print(f"SIGTERM: status {daemon.wait()} after {time.monotonic() - asked:.2f} s")


if __name__ == "__main__":
    main()
