"""The bridge between the real daemon and a real rclpy node, on loopback."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusiond.filter.rotation import to_euler
from fusiond.messages import State
from live import bridge, rig

pytestmark = pytest.mark.peers
HEADING, SPEED = 0.5, 3.0
CRUISING_S = 5.0  # from then on, a steady speed is the truth
STRAIGHT = {
    "heading": HEADING,
    "path": [{"seconds": 2}, {"seconds": 90, "speed": SPEED}],
    "wheel": {"enabled": False},
    "vslam": {"enabled": False},
}


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_DOMAIN_ID", "87")
    import rclpy

    rclpy.init()
    yield rclpy.create_node("peer")
    rclpy.shutdown()


def test_a_subscriber_gets_east_north_up_and_a_publishers_odometry_and_poses_are_fused(node, tmp_path):
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import PoseStamped
    from nav_msgs.msg import Odometry
    from sensor_msgs.msg import Imu, NavSatFix

    last, began = {}, time.monotonic()
    for topic, kind in {"fusiond/map": Odometry, "fusiond/odom": Odometry, "fusiond/fix": NavSatFix, "fusiond/imu": Imu, "diagnostics": DiagnosticArray}.items():  # fmt: skip
        node.create_subscription(kind, topic, lambda message, topic=topic: last.update({topic: message}), 10)
    wheel, slam = node.create_publisher(Odometry, "wheels", 10), node.create_publisher(PoseStamped, "slam", 10)

    def drive():
        if r.bench.time() < CRUISING_S:
            return
        odometry, pose = Odometry(), PoseStamped()
        odometry.header.stamp = pose.header.stamp = node.get_clock().now().to_msg()
        odometry.twist.twist.linear.x, pose.pose.position.x = SPEED, SPEED * (time.monotonic() - began) / 2
        wheel.publish(odometry), slam.publish(pose)

    def in_use():
        report = last.get("diagnostics")
        return report and all(name in report.status[0].message for name in ("gnss+", "wheel", "vslam+"))

    node.create_timer(0.05, drive)
    sockets = {name: {"endpoint": f"ipc://{tmp_path}/{name}"} for name in ("wheel", "vslam")}
    flags = [
        "--ros2",
        "--wheel-topic",
        "wheels",
        "--pose-topic",
        "slam",
        "--wheel-endpoint",
        sockets["wheel"]["endpoint"],
    ]
    with (
        rig(STRAIGHT, **sockets) as r,
        bridge(r.bench.endpoint, tmp_path / "log", *flags, "--pose-endpoint", sockets["vslam"]["endpoint"]),
    ):
        while len(last) < 5 or not in_use() or r.bench.time() < 12:
            assert r.bench.time() < 60, (last.get("diagnostics"), (tmp_path / "log").read_text())
            rclpy.spin_once(node, timeout_sec=0.1)
        seen, now = dict(last), time.monotonic()
        truth = r.bench.truth()
    true = [np.interp(now, truth[:, 0], truth[:, k]) for k in (1, 2, 3)]
    travelled, way = SPEED * (r.bench.time(now) - 3), np.array((np.sin(HEADING), np.cos(HEADING), 0))
    pose, twist, fix, imu = (
        seen["fusiond/map"].pose.pose,
        seen["fusiond/odom"].twist.twist,
        seen["fusiond/fix"],
        seen["fusiond/imu"],
    )
    facing = Rotation.from_quat([getattr(pose.orientation, axis) for axis in "xyzw"])
    assert (pose.position.x, pose.position.y, pose.position.z) == pytest.approx(travelled * way, abs=5)
    assert facing.apply(np.eye(3)[[0, 2]]) == pytest.approx(np.array([way, (0, 0, 1)]), abs=0.15)
    assert (twist.linear.x, twist.linear.y) == pytest.approx((SPEED, 0), abs=0.4)
    assert (fix.latitude, fix.longitude) == pytest.approx(true[:2], abs=1e-4)
    assert fix.altitude == pytest.approx(true[2] + 48, abs=12)
    assert imu.linear_acceleration.z == pytest.approx(9.8, abs=0.6)
    assert [seen[f"fusiond/{name}"].header.frame_id for name in ("map", "odom")] == ["map", "odom"]
    assert "taking the wheel, taking the pose" in (tmp_path / "log").read_text()


def test_an_imu_and_fixes_from_topics_navigate_and_the_bridges_own_are_refused(node, tmp_path):
    import rclpy
    from sensor_msgs.msg import Imu, MagneticField, NavSatFix

    fields = node.create_publisher(MagneticField, "field", 10)
    imus, fixes, rng = (
        node.create_publisher(Imu, "imu", 10),
        node.create_publisher(NavSatFix, "gps", 10),
        np.random.default_rng(1),
    )

    def send(publisher, message):
        message.header.stamp = node.get_clock().now().to_msg()
        publisher.publish(message)

    def lean_left():
        imu = Imu()
        imu.linear_acceleration.y, imu.linear_acceleration.z = rng.normal((-1.0, 9.75), 0.02)
        imu.angular_velocity.z = rng.normal(0, 0.001)
        send(imus, imu)
        field = MagneticField()
        field.magnetic_field.x, field.magnetic_field.y, field.magnetic_field.z = rng.normal(
            (2.15e-5, 4.3e-6, -4.3e-5), 1e-7
        )
        send(fields, field)

    def fix():
        message = NavSatFix(latitude=47.5 + rng.normal(0, 1e-7), longitude=8.5, altitude=300.0)
        message.status.status = 0
        send(fixes, message)

    node.create_timer(0.02, lean_left), node.create_timer(0.2, fix)
    endpoint = f"ipc://{tmp_path}/sensors"
    flags = "--ros2", "--imu-topic", "imu", "--mag-topic", "field", "--fix-topic", "gps", "--sensor-endpoint", endpoint
    settings = {name: {"port": None, "endpoint": endpoint} for name in ("imu", "gnss")}
    with rig(STRAIGHT, **settings) as r, bridge(r.bench.endpoint, tmp_path / "log", *flags):
        while not (isinstance(state := r._messages.receive(0), State) and state.valid.global_ and state.valid.heading):
            assert r.bench.time() < 60, (tmp_path / "log").read_text()
            rclpy.spin_once(node, timeout_sec=0.005)
    assert (state.lat, state.lon) == pytest.approx((47.5, 8.5), abs=1e-5)
    assert to_euler(state.attitude)[0] == pytest.approx(-0.1, abs=0.03)
    assert to_euler(state.attitude)[2] == pytest.approx(0.06, abs=0.15)  # at rest, by the compass
    assert state.alt == state.ellipsoid_height == pytest.approx(300, abs=1)
    command = [
        sys.executable,
        "-m",
        "fusiond_tools",
        "bridge",
        "--ros2",
        "--imu-topic",
        "fusiond/imu",
        "--sensor-endpoint",
        endpoint,
    ]
    assert "the bridge's own output" in subprocess.run(command, capture_output=True, text=True, timeout=30).stderr


@pytest.mark.parametrize("flags", [(), ("--ros2-network",)])
def test_the_node_stays_on_this_machine_unless_told_whatever_ross_setup_script_has_set(flags, monkeypatch):
    import rclpy

    from fusiond_tools.cli import main

    def init(**_):
        ranges.append(os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"])
        raise KeyboardInterrupt

    ranges = []
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
    monkeypatch.setattr(rclpy, "init", init)
    main(["bridge", "--ros2", *flags])
    assert ranges == ["SUBNET" if flags else "LOCALHOST"]


def test_ros_arguments_give_a_namespace_and_simulated_time(node, tmp_path):
    import rclpy
    from rosgraph_msgs.msg import Clock
    from sensor_msgs.msg import Imu

    stamps, clock, now = [], node.create_publisher(Clock, "/clock", 10), Clock()
    now.clock.sec = 500
    node.create_timer(0.05, lambda: clock.publish(now))
    node.create_subscription(Imu, "/robot/fusiond/imu", lambda imu: stamps.append(imu.header.stamp.sec), 10)
    flags = "--ros2", "--ros-args", "-r", "__ns:=/robot", "-p", "use_sim_time:=true"
    with rig(STRAIGHT) as r, bridge(r.bench.endpoint, tmp_path / "log", *flags):
        while not {499, 500} & {*stamps}:
            assert r.bench.time() < 40, (stamps[-1:], (tmp_path / "log").read_text())
            rclpy.spin_once(node, timeout_sec=0.05)
