"""`make recovery`: how long after each fault's end the real daemon is whole again, and how fast it stops."""

import os
import signal
import threading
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
STARVED_SHARE, STARVED_S = 0.02, 30.0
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


def starve(bench: Bench, messages: Subscriber[State | Health], pid: int, period: float) -> None:
    """Holds the daemon to a share of a core by stopping and continuing it, as cpulimit does."""

    def throttle() -> None:
        while bench.time() < end:
            os.kill(pid, signal.SIGSTOP)
            time.sleep(period * (1 - STARVED_SHARE))
            os.kill(pid, signal.SIGCONT)
            time.sleep(period * STARVED_SHARE)

    end, oldest, worst, reports = bench.time() + STARVED_S, 0.0, 0.0, list[bool]()
    thread = threading.Thread(target=throttle)
    thread.start()
    while thread.is_alive():
        message = messages.receive(0.05)
        if isinstance(message, Health):
            reports.append(message.mode == "behind")
        elif message and message.valid.attitude:
            oldest, worst = (
                max(oldest, time.monotonic() - message.t),
                max(worst, bench.error(message).horizontal or 0.0),
            )
    end = bench.time()
    print(
        f"{STARVED_SHARE:.0%} of a core in turns of {period:g} s: valid states at most {oldest:.2f} s old and {worst:.1f} m off; "
        f"{sum(reports)} of {len(reports)} health reports say behind; "
        f"whole after {max(last_unwell(bench, messages, end + WATCH_S) - end, 0):.1f} s",
        flush=True,
    )


def main() -> None:
    lap = [{"seconds": 5, "speed": 6}, {"seconds": 5, "speed": 3, "turn_rate": 0.3}]
    with (
        Bench({"path": lap, "repeat": 40}) as bench,
        bench.daemon(record={"directory": str(bench.directory / "box")}) as daemon,
        Subscriber[State | Health](State, Health, endpoint=bench.endpoint) as messages,
    ):
        last_unwell(bench, messages, WATCH_S)
        for name, fault in FAULTS.items():
            ends = bench.time() + (fault.end if fault.end < inf else 0)
            bench.inject(fault)
            print(f"{name:30}{max(last_unwell(bench, messages, ends + WATCH_S) - ends, 0):5.1f} s", flush=True)
        for period in (0.1, 1.0):
            starve(bench, messages, daemon.pid, period)
        asked = time.monotonic()
        daemon.terminate()
        print(f"SIGTERM: status {daemon.wait()} after {time.monotonic() - asked:.2f} s")


if __name__ == "__main__":
    main()
