"""The real daemon on the simulated bench. Tests wait for conditions, with a deadline far beyond the usual."""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from fusiond.client import Event, Health, State, Subscriber
from fusiond_tools.sim import Bench

CRUISE = [{"seconds": 1}, {"seconds": 4, "speed": 3}, {"seconds": 200, "speed": 3, "turn_rate": 0.1}]
DEADLINE_S = 25


class Rig:
    def __init__(self, bench, process, messages):
        self.bench, self.process, self._messages = bench, process, messages
        self.seen = []

    def wait(self, kind, condition=lambda _: True):
        """The first message from now on that meets the condition."""
        asked = time.monotonic()
        while time.monotonic() < asked + DEADLINE_S:
            assert self.process.poll() is None, self.log()
            if message := self._messages.receive(0.2):
                self.seen.append(message)
                if isinstance(message, kind) and message.t > asked and condition(message):
                    return message
        raise AssertionError(f"no such {kind.__name__}; the last health was {self.all(Health)[-1:]}\n{self.log()}")

    def until(self, bench_time):
        return self.wait(Health, lambda health: self.bench.time(health.t) > bench_time)

    def all(self, kind):
        return [message for message in self.seen if isinstance(message, kind)]

    def sensor(self, name, condition):
        return self.wait(Health, lambda health: condition(health.sensors[name])).sensors[name]

    def good_state(self):
        return self.wait(
            State, lambda state: state.valid.global_ and state.valid.heading and self.bench.error(state).horizontal < 6
        )

    def working(self):
        """Both devices configured, at their rates, and the estimate right."""
        self.wait(
            Health,
            lambda h: (
                90 < h.sensors["imu"].rate < 110 and 7 < h.sensors["gnss"].rate < 13 and not h.sensors["gnss"].reason
            ),
        )
        return self.good_state()

    def log(self):
        return (self.bench.directory / "fusiond.log").read_text()


@contextmanager
def attach(bench, **changes):
    with (
        bench.daemon(**changes) as process,
        Subscriber(State, Health, Event, endpoint=bench.endpoint, latest=False) as messages,
    ):
        yield Rig(bench, process, messages)


@contextmanager
def rig(scenario=None, **changes):
    with ExitStack() as stack:
        bench = stack.enter_context(Bench({"path": CRUISE} | (scenario or {})))
        yield stack.enter_context(attach(bench, **changes))


@contextmanager
def bridge(endpoint, log, *flags):
    command = [sys.executable, "-m", "fusiond_tools", "bridge", "--endpoint", endpoint, *flags]
    with log.open("w") as stream, subprocess.Popen(command, stderr=stream) as process:
        try:
            yield process
        finally:
            process.terminate()
    assert process.returncode == 0, log.read_text()
