"""A ROS 2 node, on the user's own rclpy. It publishes the state, and passes sensors' topics to the daemon."""

import argparse
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from math import hypot, isfinite
from typing import Any

import rclpy
import structlog
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TwistStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock
from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from sensor_msgs.msg import Imu, MagneticField, NavSatFix, NavSatStatus

from fusiond.errors import InputError
from fusiond.filter.rotation import in_ros_axes, multiply
from fusiond.messages import State
from fusiond.storage.units import unit_of
from fusiond_drivers import streams
from fusiond_drivers.samples import Triple
from fusiond_drivers.streams import FixMessage, ImuMessage, PoseMessage, WheelMessage
from fusiond_tools import navsat
from fusiond_tools.bridges import ros_messages
from fusiond_tools.bridges.bridge import Bridge, age
from fusiond_tools.bridges.odom import Odom, Pose, enu, flu
from fusiond_tools.sim.publishers import bind

log = structlog.get_logger()

MAP, ODOM = "map", "odom"
DEPTH = 10
DISCOVERY = "ROS_AUTOMATIC_DISCOVERY_RANGE"
OPTICAL_TO_FLU = (0.5, -0.5, 0.5, -0.5)
WHEEL_TYPES = {kind.__name__: kind for kind in (Odometry, TwistStamped, TwistWithCovarianceStamped)}
POSE_TYPES = {kind.__name__: kind for kind in (Odometry, PoseStamped, PoseWithCovarianceStamped)}


def _innermost(message: Any, name: str) -> Any:
    while hasattr(message, name):
        message = getattr(message, name)
    return message


class Ros2Bridge(Bridge):
    name = "ros2"

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__()
        self.rate, self._base, self._optical = options.ros2_rate, options.base_frame, options.pose_optical
        self._odom, self._reported_at, self._taken = Odom(), 0.0, set[str]()
        bound = cache(bind)  # inputs may share an endpoint
        self._sockets = {
            name: bound(endpoint)
            for name, topic, endpoint in (
                ("wheel", options.wheel_topic, options.wheel_endpoint),
                ("pose", options.pose_topic, options.pose_endpoint),
                ("imu", options.imu_topic, options.sensor_endpoint),
                ("fix", options.fix_topic, options.sensor_endpoint),
            )
            if topic
        }
        self._field: Triple | None = None  # the newest, until an IMU sample takes it along
        # ROS's own setup script sets the range to the whole subnet, so that is no sign of the user's wish.
        if not options.ros2_network and os.environ.get(DISCOVERY) != "OFF":
            os.environ[DISCOVERY] = "LOCALHOST"
        self._reach = "open to the network" if options.ros2_network else "on this machine only"
        try:
            rclpy.init(args=["--ros-args", *options.ros_args], signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"--ros-args: {error}") from error
        node = self._node = rclpy.create_node("fusiond")
        kinds = {
            "~/odom": Odometry,
            "~/map": Odometry,
            "~/fix": NavSatFix,
            "~/imu": Imu,
            "/diagnostics": DiagnosticArray,
        }
        self._tf: Any = None
        try:
            if not options.no_tf:
                from tf2_msgs.msg import TFMessage

                kinds["/tf"] = self._tf = TFMessage
        except ImportError:
            log.warning("ros2: tf2_msgs is not installed, so no TF is published")
        self._publishers = {topic: node.create_publisher(kind, topic, DEPTH) for topic, kind in kinds.items()}
        self._waiting: list[tuple[str, dict[str, type], Callable[[Any], None]]] = [
            (node.resolve_topic_name(topic), types, take)
            for topic, types, take in (
                (options.wheel_topic, WHEEL_TYPES, self._wheel),
                (options.pose_topic, POSE_TYPES, self._pose),
                (options.imu_topic, {"Imu": Imu}, self._imu),
                (options.mag_topic, {"MagneticField": MagneticField}, self._mag),
                (options.fix_topic, {"NavSatFix": NavSatFix}, self._fix),
            )
            if topic
        ]
        if own := {topic for topic, _, _ in self._waiting} & {each.topic_name for each in self._publishers.values()}:
            rclpy.shutdown()
            raise InputError(f"{own.pop()} is the bridge's own output, which the daemon must not take for a sensor")
        node.create_timer(0.5, self._subscribe, clock=Clock())  # a simulated clock may not be running yet
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self) -> None:
        with suppress(ExternalShutdownException):
            self._executor.spin()

    def _subscribe(self) -> None:
        """A topic's type is known only once it has a publisher."""
        for topic, types, take in self._waiting[:]:
            publishers = self._node.get_publishers_info_by_topic(topic)
            offered = {each.topic_type.rpartition("/")[2] for each in publishers}
            if any(each.node_name == self._node.get_name() for each in publishers):
                log.warning(f"ros2: {topic} is another bridge's output, and is left out")
                self._waiting.remove((topic, types, take))
            elif usable := offered & types.keys():
                self._node.create_subscription(types[usable.pop()], topic, take, qos_profile_sensor_data)
                self._waiting.remove((topic, types, take))
            elif offered:
                log.warning(f"ros2: {topic} is a {offered.pop()}; it must be one of {', '.join(types)}")

    def _times(self, message: Any) -> tuple[float, float | None]:
        """When it was measured, and now, if its stamp is on this node's clock."""
        now = self._node.get_clock().now().nanoseconds * 1e-9
        t = Time.from_msg(message.header.stamp).nanoseconds * 1e-9 or now
        return t, now if 0 <= now - t < streams.OLDEST_S else None

    def _wheel(self, message: Any) -> None:
        t, sent = self._times(message)
        self._pass_on("wheel", WheelMessage(t, _innermost(message, "twist").linear.x, sent))

    def _pose(self, message: Any) -> None:
        pose = _innermost(message, "pose")
        place, q = pose.position, pose.orientation
        attitude = (q.w, q.x, q.y, q.z) if self._optical else multiply((q.w, q.x, q.y, q.z), OPTICAL_TO_FLU)
        self._pass_on(
            "pose",
            PoseMessage(*self._times(message), True, message.header.frame_id, (place.x, place.y, place.z), attitude),
        )

    def _imu(self, message: Any) -> None:
        """A covariance that starts with -1 marks what is not measured."""
        if -1 not in (message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0]):
            gyro, accel = (
                flu((each.x, each.y, each.z)) for each in (message.angular_velocity, message.linear_acceleration)
            )
            t, sent = self._times(message)
            self._pass_on("imu", ImuMessage(t, gyro, accel, self._field, sent=sent))
            self._field = None

    def _mag(self, message: Any) -> None:
        x, y, z = flu((message.magnetic_field.x, message.magnetic_field.y, message.magnetic_field.z))
        if unit := unit_of("mag", hypot(x, y, z), "tesla"):
            self._field = x * unit.factor, y * unit.factor, z * unit.factor

    def _fix(self, message: Any) -> None:
        if message.status.status >= NavSatStatus.STATUS_FIX:
            t, sent = self._times(message)
            fix = FixMessage(t, message.latitude, message.longitude, sent=sent)
            fix.quality, fix.sigma_h, fix.sigma_v = navsat.accuracy(message)
            fix.ellipsoid_height = message.altitude if isfinite(message.altitude) else None
            self._pass_on("fix", fix)

    def _pass_on(self, name: str, message: streams.Message) -> None:
        self._sockets[name].send(streams.encode(message))
        self._taken.add(name)

    @property
    def peer(self) -> str:
        listeners = sum(each.get_subscription_count() for each in self._publishers.values())
        inputs = [f"taking the {name}" if name in self._taken else f"no {name} yet" for name in self._sockets]
        return ", ".join([f"{listeners} subscriptions", self._reach, *inputs])

    def send(self, state: State | None) -> None:
        stamp = Time(
            nanoseconds=max(self._node.get_clock().now().nanoseconds - round((age(state) if state else 0) * 1e9), 0)
        ).to_msg()

        def stamped(message: Any, frame: str) -> Any:
            message.header.stamp, message.header.frame_id = stamp, frame
            return message

        out = {"~/fix": stamped(ros_messages.fix(state, self.health), self._base)}
        if time.monotonic() - self._reported_at >= 1:
            self._reported_at, out["/diagnostics"] = (
                time.monotonic(),
                stamped(ros_messages.diagnostics(self.health), ""),
            )
        if state and state.valid.attitude:
            out["~/imu"] = stamped(ros_messages.imu(state), self._base)
        if state and (pose := self._odom.follow(state)):
            assert state.position and state.attitude and state.sigma_position
            drift = self._odom.sigma
            out["~/odom"] = stamped(ros_messages.odometry(state, pose, (drift, drift, drift), self._base), ODOM)
            transforms = [stamped(ros_messages.transform(pose, self._base), ODOM)]
            # On the globe, a pose whose heading is unknown would turn all of `odom` the wrong way.
            if state.valid.position and (state.valid.heading or state.lat is None):
                pose = Pose(enu(state.position), in_ros_axes(state.attitude))
                out["~/map"] = stamped(ros_messages.odometry(state, pose, state.sigma_position, self._base), MAP)
                transforms.append(stamped(ros_messages.transform(self._odom.in_map(state.position), ODOM), MAP))
            if self._tf:
                out["/tf"] = self._tf(transforms=transforms)
            self.sent += 1
        for topic, message in out.items():
            self._publishers[topic].publish(message)

    def close(self) -> None:
        rclpy.shutdown()
        self._thread.join(1.0)
        for socket in self._sockets.values():
            socket.close()
