"""An old state never reaches a controller as valid."""

import time
from contextlib import contextmanager

import pytest

from fusiond import messages
from fusiond.client import Event, State, Subscriber
from fusiond.messages import Valid
from fusiond_tools.sim.publishers import bind

ALL = Valid(*[True] * 6)


@contextmanager
def joined(tmp_path, *kinds, clock=0.0, **keys):
    """A subscriber, and a function that publishes the next state on a clock that is so far ahead."""
    endpoint, sent = f"ipc://{tmp_path}/state", [0]

    def publish(message=None):
        sent[0] += 1
        publisher.send(messages.encode(message or State(1, sent[0], time.monotonic() + clock, valid=ALL)))
        return sent[0]

    with bind(endpoint) as publisher, Subscriber(*kinds, endpoint=endpoint, **keys) as subscriber:
        for kind in kinds:
            probe = None if kind is State else Event(1, 0.0, "mode", "gnss")
            while not (publish(probe) and isinstance(subscriber.receive(0.05), kind)):
                pass
        while subscriber.receive(0.05):
            pass
        yield subscriber, publish


def test_a_slow_controller_gets_the_newest_state_and_every_event(tmp_path):
    with joined(tmp_path, State, Event) as (subscriber, publish):
        for k in range(3):
            publish(Event(1, float(k), "mode", "gnss"))
            newest = [publish() for _ in range(20)][-1]
        time.sleep(0.2)
        got = list(iter(lambda: subscriber.receive(0), None))
    assert [each.t for each in got if isinstance(each, Event)] == [0, 1, 2]
    assert [each.seq for each in got if isinstance(each, State)] == [newest]


@pytest.mark.parametrize("clock", [0.0, 5000.0, -5000.0])
@pytest.mark.parametrize("keys", [{}, {"latest": True}])
def test_the_last_state_of_a_daemon_that_has_gone_is_not_valid_on_any_machines_clock(clock, keys, tmp_path):
    with joined(tmp_path, State, clock=clock, **keys) as (subscriber, publish):
        publish()
        time.sleep(0.7)
        assert subscriber.receive(1).valid == Valid()
        assert any(publish() and subscriber.receive(1).valid == ALL for _ in range(3))


def test_a_logger_can_ask_for_every_state_as_it_was_published(tmp_path):
    with joined(tmp_path, State, latest=False) as (subscriber, publish):
        sent = [publish() for _ in range(50)]
        time.sleep(0.7)
        assert [(each.seq, each.valid) for each in iter(lambda: subscriber.receive(0), None)] == [
            (n, ALL) for n in sent
        ]
