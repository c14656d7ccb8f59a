"""An engine in a process of its own.

Only a new process starts an engine afresh: ORB-SLAM2's own reset keeps a count that cripples later maps, and its
shutdown frees nothing. A process can also be ended at once, where the engine holds the interpreter for many seconds.
"""

import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import numpy as np

from fusiond.errors import InputError
from fusiond_tools.orbslam.engines import ENGINES, Result

HUNG_S = 30.0  # for one frame: a loop closure on a small board takes a few
LOADING_S = 300.0  # a small board reads the vocabulary in under a minute


class Worker:
    def __init__(self, engine: str, vocabulary: Path, settings: Path) -> None:
        self._link, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), engine, vocabulary, settings]
            self._process = subprocess.Popen(list(map(str, command)), pass_fds=[theirs.fileno()])
        self._engine, self._loaded, self._started_at = engine, False, time.monotonic()

    @property
    def hangs_loading(self) -> bool:
        return not self._loaded and time.monotonic() - self._started_at > LOADING_S

    def loaded(self, wait: bool) -> bool:
        if not self._loaded and self._link.poll(LOADING_S * wait):
            try:
                problem = self._link.recv()
            except (EOFError, OSError):
                problem = (
                    f"{self._engine} ended with status {self._process.wait()} as it read its vocabulary and settings"
                )
            if problem:
                raise InputError(problem)
            self._loaded = True
        return self._loaded

    def give(self, image: np.ndarray, t: float) -> None:
        with suppress(OSError):  # `result` tells of its death
            self._link.send((image, t))

    def result(self) -> Result | None:
        """For the last frame. None if the engine has crashed, or hangs."""
        try:
            result: Result | None = self._link.recv() if self._link.poll(HUNG_S) else None
        except (EOFError, OSError):
            return None
        return result

    def close(self) -> None:
        """It has nothing to save."""
        self._process.kill()
        self._process.wait()
        self._link.close()


def _serve(link: Connection, name: str, vocabulary: Path, settings: Path) -> None:
    try:
        engine = ENGINES[name](vocabulary, settings)
    except InputError as error:
        link.send(str(error))
        return
    link.send(None)
    while True:
        link.send(engine.track(*link.recv()))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the sidecar's affair
    with suppress(EOFError, BrokenPipeError, ConnectionResetError):  # the sidecar has gone
        _serve(Connection(int(sys.argv[1])), sys.argv[2], Path(sys.argv[3]), Path(sys.argv[4]))
    signal.raise_signal(signal.SIGKILL)  # an engine's threads can keep a process from ending
