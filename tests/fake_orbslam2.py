"""The `orbslam2` binding, with the habits of the real engine. A frame's brightness says what is in view."""

import enum
import os
import signal
import time
import types

TrackingState = enum.Enum(
    "TrackingState", {"SYSTEM_NOT_READY": -1, "NO_IMAGES_YET": 0, "NOT_INITIALIZED": 1, "OK": 2, "LOST": 3}
)
Sensor = types.SimpleNamespace(MONOCULAR=0)
BLANK, UNKNOWN_PLACE, POISON, NO_PARALLAX = 0, 1, 2, 3
ROTATION = (0, 0, 1), (0, -1, 0), (1, 0, 0)
YOUNG, CRIPPLED = 5, 11  # keyframes, of which each frame is one here


class System:
    """It needs two frames to start, wipes a young map on a loss, and otherwise stays lost until it sees its map."""

    def __init__(self, vocabulary, settings, sensor):
        self.state, self.history, self.wipe = TrackingState.SYSTEM_NOT_READY, [], False
        self.frame = self.relocalised_at = 0

    def set_use_viewer(self, use):
        assert not use

    def initialize(self):
        """No signal handler runs while the vocabulary loads."""
        held = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT})
        print("Loading ORB Vocabulary", os.getpid(), flush=True)
        time.sleep(float(os.environ.get("FAKE_LOADING_S", 0)))
        signal.pthread_sigmask(signal.SIG_SETMASK, held)
        self.state = TrackingState.NO_IMAGES_YET
        return True

    def process_image_mono(self, image, t):
        if self.wipe:  # which keeps the number of the last relocalised frame
            self.state, self.history, self.wipe, self.frame = TrackingState.NO_IMAGES_YET, [], False, 0
        was, view, self.frame = self.state, image.max(), self.frame + 1
        crippled = self.frame < self.relocalised_at and len(self.history) >= CRIPPLED
        if view == POISON:
            os.kill(os.getpid(), signal.SIGKILL)
        if was is TrackingState.NO_IMAGES_YET or (
            was is TrackingState.NOT_INITIALIZED and view in (BLANK, NO_PARALLAX)
        ):
            self.state = TrackingState.NOT_INITIALIZED
        elif view == BLANK or crippled or (was is TrackingState.LOST and view == UNKNOWN_PLACE):
            self.state, self.wipe = TrackingState.LOST, len(self.history) <= YOUNG
            self.history.append(self.history[-1])
        else:
            self.relocalised_at = self.frame if was is TrackingState.LOST else self.relocalised_at
            self.state = TrackingState.OK
            # Its height is the length of the history, to which the real one's time a frame is in proportion.
            place = t, 2, len(self.history)
            self.history.append(
                (t, *(each for row, shift in zip(ROTATION, place, strict=True) for each in (*row, shift)))
            )
        return TrackingState.OK in (was, self.state)  # the frame that loses tracking still has a pose

    def get_tracking_state(self):
        return self.state

    def get_trajectory_points(self):
        return list(self.history)

    def reset(self):
        self.wipe = True
