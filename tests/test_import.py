"""Logs as their owners have them. Made-up bags run anywhere; the real logs need the reference data."""

import csv
import errno
import json
import random
import re
import struct
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
import yaml
import zstandard
from pyulog import ULog
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from drives import scenario, streets
from fusiond import cli
from fusiond.filter.rotation import from_euler, inverse, multiply
from fusiond.storage.source import Source
from fusiond_tools import attitudes, dataset
from fusiond_tools.cli import main
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim import sensors
from fusiond_tools.trace import Trace

FRD_TO_FLU, NED_TO_ENU = (0.0, 1.0, 0.0, 0.0), (0.0, 0.5**0.5, 0.5**0.5, 0.0)
ON_ITS_SIDE = from_euler(np.pi / 2, 0, np.pi / 2)  # in base_link
EPOCH = 1.7e9
DRIVE = sensors.generate(scenario("gnss mag wheel vslam", imu={"rate": 25}, path=streets(30)[:4])).tables


def fusionctl(*arguments):
    return main([str(each) for each in arguments])


def imported(log, folder, *flags):
    assert fusionctl("import", log, "--out", folder, *flags) == 0
    return Dataset.read(folder).tables, yaml.safe_load((folder / "dataset.yaml").read_text())


def ros_messages(store, with_tf):
    def make(kind, *fields, **named):
        return store.types[kind.replace("/", "/msg/")](*fields, **named)

    def header(t, frame):
        stamp = make("builtin_interfaces/Time", int(EPOCH + t), round(t % 1 * 1e9))
        numbered = {"seq": 0} if "seq" in store.types["std_msgs/msg/Header"].__dataclass_fields__ else {}
        return make("std_msgs/Header", stamp=stamp, frame_id=frame, **numbered)

    def vector(values, kind="Vector3"):
        return make(f"geometry_msgs/{kind}", *map(float, values))

    def turn(q):
        return vector(np.roll(q, -1), "Quaternion")

    def odometry(t, speed, q, place=(0, 0, 0), child="base_link"):
        pose = make("geometry_msgs/Pose", vector(place, "Point"), turn(q))
        twist = make("geometry_msgs/Twist", vector([speed, 0, 0]), vector([0] * 3))
        pose, twist = (
            make(f"geometry_msgs/{n}WithCovariance", v, np.zeros(36)) for n, v in (("Pose", pose), ("Twist", twist))
        )
        return make("nav_msgs/Odometry", header(t, "odom"), child, pose, twist)

    def joint(parent, child, shift, q):
        step = make("geometry_msgs/Transform", vector(shift), turn(q))
        return make("geometry_msgs/TransformStamped", header(0, parent), child, step)

    to_imu, nine, level = multiply(inverse(ON_ITS_SIDE), FRD_TO_FLU), np.zeros(9), (1, 0, 0, 0)
    if with_tf:
        joints = [joint("base_link", "deck", (0.1, 0, 0.2), level), joint("deck", "imu", (0, 0, 0), ON_ITS_SIDE)]
        joints.append(joint("base_link", "optical", (0.4, 0, 0.5), multiply(FRD_TO_FLU, (0.5, 0.5, 0.5, 0.5))))
        yield 0, "/tf_static", make("tf2_msgs/TFMessage", [*joints, joint("base_link", "gps", (0.5, 0.3, 1.2), level)])
    for t, *values in DRIVE["imu"]:
        gyro, accel = map(vector, attitudes.rotate(to_imu, np.reshape(values, (2, 3))))
        yield t, "/imu", make("sensor_msgs/Imu", header(t, "imu"), turn(level), nine, gyro, nine, accel, nine)
    for t, *field in DRIVE["mag"]:
        yield (
            t,
            "/mag",
            make("sensor_msgs/MagneticField", header(t, "imu"), vector(attitudes.rotate(to_imu, field) / 1e4), nine),
        )
    for t, lat, lon, alt, vn, ve, *_ in DRIVE["gnss"]:
        status = make("sensor_msgs/NavSatStatus", 0, 1)
        yield (
            t,
            "/fix",
            make("sensor_msgs/NavSatFix", header(t, "gps"), status, lat, lon, alt, np.diag([4.0, 4, 9]).ravel(), 2),
        )
        twist = make("geometry_msgs/Twist", vector([ve, vn, 0]), vector([0] * 3))
        yield t, "/vel", make("geometry_msgs/TwistStamped", header(t, "gps"), twist)
    for t, speed in DRIVE["wheel"]:
        yield t, "/odom", odometry(t, speed, level)
        yield t, "/rear/odom", odometry(t - 1e6, 2 * speed, level)
    for t, x, y, z, *q, _ in DRIVE["vslam"]:
        yield t, "/vins/odometry", odometry(t, 0, q, (x, y, z), "optical")
        body = make("geometry_msgs/Pose", vector((x, y, z), "Point"), turn(multiply(q, (0.5, 0.5, -0.5, 0.5))))
        yield t, "/tracked", make("geometry_msgs/PoseStamped", header(t, "map"), body)
    for t, _, _, _, *q in DRIVE["truth"]:
        yield t, "/odometry/filtered", odometry(t, 0, multiply(multiply(NED_TO_ENU, q), FRD_TO_FLU))


def write_bag(folder, form, with_tf=True):
    store = get_typestore(Stores.ROS1_NOETIC if form == "ros1" else Stores.ROS2_HUMBLE)
    if form == "ros1":
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
        writer = rosbag1.Writer(path := folder / "drive.bag")
    else:
        writer = rosbag2.Writer(path := folder / "drive", version=8, storage_plugin=rosbag2.StoragePlugin[form.upper()])
    with writer:
        connections, serialise = {}, store.serialize_ros1 if form == "ros1" else store.serialize_cdr
        for t, topic, message in sorted(ros_messages(store, with_tf), key=lambda each: each[0]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connections[topic], round((EPOCH + t + 0.01) * 1e9), serialise(message, message.__msgtype__))
    return path


@pytest.mark.parametrize("form", ["ros1", "sqlite3", "mcap"])
def test_a_bag_comes_out_in_our_axes_with_its_mounting(form, tmp_path):
    tables, facts = imported(write_bag(tmp_path, form), tmp_path / "out")
    for name, columns in {"imu": 7, "mag": 4, "wheel": 2, "gnss": 6, "vslam": 9}.items():
        assert tables[name][:, :columns] == pytest.approx(DRIVE[name][:, :columns], abs=1e-5)
    assert tables["gnss"][:, 7:9] == pytest.approx(np.tile((2, 3), (len(tables["gnss"]), 1)))
    assert attitudes.angle_between(tables["truth"][:, 4:], DRIVE["truth"][:, 4:]).max() < 1e-6
    assert np.isnan(tables["gnss"][:, 11]).all()  # a bag does not tell the quality
    assert (facts["gnss_lever_arm"], facts["wheel_lever_arm"]) == ([0.4, -0.3, -1.0], [-0.1, 0, 0.2])
    assert (facts["camera_to_body"], facts["camera_lever_arm"]) == ([0.5] * 4, [0.3, 0, -0.3])
    assert (facts["platform"], str(facts["date"]), facts["losses"]) == ("rover", "2023-11-14", [])


def test_without_tf_the_mounting_is_felt_and_flags_choose_among_topics(tmp_path, capsys):
    bag = write_bag(tmp_path, "ros1", with_tf=False)
    tables, _ = imported(bag, tmp_path / "out", "--wheel", "/rear/odom", "--mag", "none")
    assert tables["imu"] == pytest.approx(DRIVE["imu"], abs=1e-5)
    assert tables["wheel"] == pytest.approx(DRIVE["wheel"] * (1, 2), abs=1e-5)  # whose stamps are on another clock
    assert "mag" not in tables
    assert fusionctl("import", bag, "--out", tmp_path / "other", "--imu", "/gyro") == 2
    assert "--imu /gyro: the log has /imu" in capsys.readouterr().err
    assert fusionctl("import", bag, "--out", tmp_path / "out") == 2


@pytest.mark.parametrize(("topic", "axes"), [("/vins/odometry", [0.5] * 4), ("/tracked", [0, 1, 0, 0])])
def test_without_tf_a_poses_axes_are_felt(topic, axes, tmp_path):
    _, facts = imported(write_bag(tmp_path, "ros1", with_tf=False), tmp_path / "out", "--vslam", topic)
    assert facts["camera_to_body"] == axes


@pytest.mark.parametrize("names", ["R,P,Y,Rst", "Roll,Pitch,Yaw,RstCnt"])
def test_ardupilots_poses_come_with_their_time_their_resets_and_their_mounting(names, tmp_path):
    lines = [
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns",
        "FMT, 129, 31, PARM, QNf, TimeUS,Name,Value",
        "FMT, 130, 35, IMU, Qffffff, TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ",
        f"FMT, 131, 40, VISP, QIffffffB, TimeUS,CTimeMS,PX,PY,PZ,{names}",
        *(f"PARM, 1, {each}" for each in ("VISO_POS_X, 0.2", "VISO_DELAY_MS, 30")),
    ]
    for k in range(100):
        lines.append(f"IMU, {1_000_000 + 20_000 * k}, 0, 0, 0, 0, 0, -9.8")
        lines.append(
            f"VISP, {1_050_000 + 20_000 * k}, {1010 + 20 * k}, {k}, 2, 3, 10, -20, 350, {(255 + k // 60) % 256}"
        )
    (tmp_path / "a.log").write_text("\n".join([*lines, ""]))
    tables, facts = imported(tmp_path / "a.log", tmp_path / "out")
    assert tables["vslam"][70, :4] == pytest.approx((2.41, 70, 2, 3))
    assert attitudes.angle_between(tables["vslam"][70, 4:8], from_euler(*np.radians((10, -20, -10)))) < 1e-5
    assert tables["vslam"][:, 8].tolist() == [0] * 60 + [1] * 40
    assert (facts["camera_to_body"], facts["camera_lever_arm"]) == ([1, 0, 0, 0], [0.2, 0, 0])
    assert (facts["camera_latency"], facts["camera_metric"]) == (0.03, True)
    assert "vslam" not in imported(tmp_path / "a.log", tmp_path / "without", "--vslam", "none")[0]


def test_a_real_indoor_flight_navigates_by_its_logged_poses(reference, tmp_path):
    tables, _ = imported(reference / "logs" / "px4_indoor_vision.ulg", tmp_path / "out")
    source, poses = Source(tmp_path / "out"), tables["vslam"]
    trace = Trace(source.items("replaying"), source.loop)
    rows = trace.between(8, 30)
    assert trace.valid[rows, 3].all()
    flown = trace.position[rows] - trace.position[rows][0]
    seen = attitudes.interpolate(trace.t[rows] + source.zero, poses[:, 0], poses[:, 1:4])
    assert np.linalg.norm(flown, axis=1) == pytest.approx(np.linalg.norm(seen - seen[0], axis=1), abs=0.3)


@pytest.mark.parametrize("form", ["ros1", "mcap"])
def test_a_bag_whose_recorder_was_killed_gives_what_it_has(form, tmp_path):
    bag = write_bag(tmp_path, form)
    if bag.is_dir():
        (bag / "metadata.yaml").unlink()
    file = next(bag.glob("*.mcap")) if bag.is_dir() else bag
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 9 // 10])
    tables, facts = imported(bag, tmp_path / "out")
    assert len(tables["imu"]) > len(DRIVE["imu"]) / 2
    assert tables["imu"] == pytest.approx(DRIVE["imu"][: len(tables["imu"])], abs=1e-5)
    assert "cut short" in facts["losses"][-1]


def test_the_tools_take_a_log_directly_and_never_write_over_it(tmp_path, capsys):
    bag = write_bag(tmp_path, "ros1")
    assert fusionctl("export", bag, "--out", tmp_path / "track.gpx") == 0
    assert fusionctl("report", bag, "--out", tmp_path / "r.html") == 0
    assert "differs from the robot&#x27;s own estimate" in (tmp_path / "r.html").read_text()
    assert fusionctl("calibrate", bag, "--only", "gnss") == 0
    assert fusionctl("report", bag, "--out", bag) == 2
    assert "is also an input" in capsys.readouterr().err


def test_an_import_that_fails_leaves_no_folder(tmp_path, monkeypatch):
    def until_the_disk_is_full(folder, name, *rest):
        if name != "imu":
            raise OSError(errno.ENOSPC, "No space left on device")
        dataset.write_table(folder, name, *rest)

    bag = write_bag(tmp_path, "ros1")
    before = set(tmp_path.iterdir())
    monkeypatch.setattr("fusiond_tools.importing.log.write_table", until_the_disk_is_full)
    assert fusionctl("import", bag, "--out", tmp_path / "new" / "tables") == 2
    assert set(tmp_path.iterdir()) == before


def test_a_ulog_that_is_cut_in_its_definitions_is_called_damaged(tmp_path, capsys):
    (tmp_path / "x.ulg").write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + b"\x20\0Fsensor_combined:uint64_t timestamp;")
    assert fusionctl("import", tmp_path / "x.ulg", "--out", tmp_path / "out") == 2
    assert "too damaged to read" in capsys.readouterr().err


def test_a_ulog_whose_last_definition_claims_more_than_the_file_has_is_refused(tmp_path, capsys):
    """A step back by the claimed size lands on the first message, so a reader that takes it never ends."""
    skipped = (9000).to_bytes(2, "little") + b"z" + bytes(9000)
    claim = (2 * len(skipped) + 1).to_bytes(2, "little") + b"z"
    (tmp_path / "log.ulg").write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + 2 * skipped + claim)
    assert fusionctl("import", tmp_path / "log.ulg", "--out", tmp_path / "out") == 2
    assert "too damaged" in capsys.readouterr().err


def test_a_file_that_is_no_log_is_refused(tmp_path, capsys):
    (tmp_path / "a.ulg").write_text("hello")
    assert fusionctl("import", tmp_path / "a.ulg", "--out", tmp_path / "out") == 2
    assert "it is no PX4 ULog" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "log",
    [
        "px4_flapping_wing.ulg",
        "px4_octo_b.ulg",
        "px4_quad_v117.ulg",
        "ap_quad_25hz_b.bin",
        "ap_quad_canberra.bin",
        "rl_husky.bag",
    ],
)
def test_a_real_log_agrees_with_an_independent_conversion(log, reference, tmp_path):
    ours, facts = imported(reference / "logs" / log, tmp_path / "out")
    twin = reference / "recordings" / log.partition(".")[0]
    theirs, known = Dataset.read(twin).tables, yaml.safe_load((twin / "dataset.yaml").read_text())
    assert (ours.keys(), facts["platform"], str(facts["date"])) == (theirs.keys(), known["platform"], known["date"])
    start = ours["imu"][0, 0]  # theirs count from the first sample, and ours keep the log's clock
    for table in ours.values():
        table[:, 0] -= start
    if log.endswith(".bag"):  # its driver approximates the covariance, so ours has the floor of a differential fix
        theirs["gnss"][:, 7:9] = np.maximum(theirs["gnss"][:, 7:9], (1.0, 2.0))
    for name in theirs.keys() - {"truth"}:
        np.testing.assert_allclose(ours[name][:, :11], theirs[name][:, :11], atol=6e-3 if name == "baro" else 6e-4)
    if "truth" in theirs:
        assert np.degrees(attitudes.angle_between(ours["truth"][:, 4:], theirs["truth"][:, 4:])).max() < 0.1
        assert np.nanmedian(abs(ours["truth"] - theirs["truth"])[:, 1:3]) < 1e-6


def test_a_log_without_an_imu_says_how_to_log_one(reference, tmp_path, capsys):
    assert fusionctl("import", reference / "logs" / "ap_plane_without_imu.bin", "--out", tmp_path / "out") == 2
    assert "has no IMU samples (mag, gnss, reference). Set the IMU bit of LOG_BITMASK" in capsys.readouterr().err


@pytest.mark.parametrize("log", ["px4_flapping_wing.ulg", "ap_quad_25hz_b.bin"])
def test_a_cut_and_scribbled_log_gives_most_of_what_is_left_and_says_so(log, reference, tmp_path):
    whole, _ = imported(reference / "logs" / log, tmp_path / "whole")
    data = bytearray((reference / "logs" / log).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 3000] = random.Random(1).randbytes(3000)
    (tmp_path / log).write_bytes(data[: len(data) * 9 // 10])
    tables, facts = imported(tmp_path / log, tmp_path / "out")
    assert 0.8 < len(tables["imu"]) / len(whole["imu"]) < 0.91
    assert any("around them" in each for each in facts["losses"])
    assert any("cut short" in each or "no whole message" in each for each in facts["losses"])


def edited_bag(folder, monkeypatch, edit, form="mcap"):
    """`edit` turns each of the drive's times, topics and messages into any number of them."""
    plain = ros_messages
    monkeypatch.setitem(globals(), "ros_messages", lambda *how: (new for old in plain(*how) for new in edit(*old)))
    return write_bag(folder, form)


def test_topics_are_chosen_by_what_is_in_them_and_a_split_imu_is_joined(tmp_path, monkeypatch):
    def edit(t, topic, message):
        if topic == "/imu":
            yield from [(t, "/fusiond/imu", message), (t + 0.01, "/fusiond/imu", message)]
            zero, absent = replace(message.angular_velocity, x=0.0, y=0.0, z=0.0), np.r_[-1.0, np.zeros(8)]
            yield t, "/camera/gyro", replace(message, linear_acceleration=zero, linear_acceleration_covariance=absent)
            yield t, "/camera/accel", replace(message, angular_velocity=zero, angular_velocity_covariance=absent)
            return
        if topic == "/fix":
            blind = replace(message, latitude=0.0, status=replace(message.status, status=-1))
            yield from [(t, "/blind/fix", blind), (t + 0.01, "/blind/fix", blind)]
        yield t, topic, message

    tables, _ = imported(edited_bag(tmp_path, monkeypatch, edit), tmp_path / "out")
    assert tables["imu"][:, 1:] == pytest.approx(DRIVE["imu"][1:, 1:], abs=1e-4)
    assert tables["gnss"][-1, 1:3] == pytest.approx(DRIVE["gnss"][-1, 1:3])


@pytest.mark.parametrize(("per_tesla", "kept"), [(1e6, True), (1e10, True), (3e13, False)])
def test_units_that_can_be_only_one_thing_are_converted_and_others_cost_only_their_sensor(
    per_tesla, kept, tmp_path, monkeypatch, capsys
):
    def edit(t, topic, message):
        for name, factor in {"/imu": [("linear_acceleration", 1 / 9.80665), ("angular_velocity", 180 / np.pi)], "/mag": [("magnetic_field", per_tesla)]}.get(topic, ()):  # fmt: skip
            vector = getattr(message, name)
            vector.x, vector.y, vector.z = vector.x * factor, vector.y * factor, vector.z * factor
        yield t, topic, message

    tables, facts = imported(edited_bag(tmp_path, monkeypatch, edit), tmp_path / "out")
    assert tables["imu"] == pytest.approx(DRIVE["imu"], abs=1e-5)
    assert tables["mag"] == pytest.approx(DRIVE["mag"], abs=1e-5) if kept else "fits no unit" in facts["losses"][0]
    assert "can only be in g" in capsys.readouterr().err


@pytest.mark.parametrize(
    "seconds", [lambda sec: 450, lambda sec: sec - 1_000_000, lambda sec: sec + 1], ids=["stop", "lapse", "step"]
)
def test_stamps_that_stop_lapse_or_step_are_placed_by_their_recording(seconds, tmp_path, monkeypatch):
    def edit(t, topic, message):
        if topic == "/imu" and 8 <= t < 11:
            stamp = message.header.stamp
            stamp.sec, stamp.nanosec = seconds(stamp.sec), stamp.nanosec * (seconds(0) != 450)
        yield t, topic, message

    assert imported(edited_bag(tmp_path, monkeypatch, edit), tmp_path / "out")[0]["imu"] == pytest.approx(
        DRIVE["imu"], abs=1e-4
    )


@pytest.mark.parametrize("form", ["ros1", "mcap"])
def test_damage_costs_a_bag_only_what_it_touches_and_a_packed_one_reads_the_same(form, tmp_path):
    bag = write_bag(tmp_path, form)
    file = next(bag.glob("*.mcap")) if bag.is_dir() else bag
    data = bytearray(file.read_bytes())
    (packed := tmp_path / f"lone{file.suffix}.zstd").write_bytes(zstandard.compress(bytes(data)))
    assert imported(packed, tmp_path / "packed")[0]["imu"] == pytest.approx(DRIVE["imu"], abs=1e-5)
    data[len(data) // 4 : len(data) // 4 + 3000] = b"\xfe" * 3000
    file.write_bytes(data)
    tables, facts = imported(bag, tmp_path / "out")
    assert len(DRIVE["imu"]) > len(tables["imu"]) > 0.25 * len(DRIVE["imu"])
    assert tables["imu"][-1, 1:] == pytest.approx(DRIVE["imu"][-1, 1:], abs=1e-5)
    assert "damaged" in " ".join(facts["losses"])


def text_log(path, fixed):
    lines = [
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns", "FMT, 129, 75, MSG, QZ, TimeUS,Message",
        "FMT, 130, 36, IMU, QBffffff, TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ", "FMT, 132, 9, GPA, QBffB, TimeUS,I,HAcc,VAcc,VV",
        "FMT, 131, 47, GPS, QBBIHBcLLefff, TimeUS,I,Status,GMS,GWk,NSats,HDop,Lat,Lng,Alt,Spd,GCrs,VZ",
        "FMT, 133, 9, EV, QB, TimeUS,Id", "FMT, 134, 9, ERR, QBB, TimeUS,Subsys,ECode",
        "MSG, 0, ArduRover V4.5.7 (00000000)", "MSG, 0, u-blox 2 HW: 00080000 SW: EXT CORE 3.01", "EV, 1000000, 10", "ERR, 2000000, 6, 1",
    ]  # fmt: skip
    for t, *values in DRIVE["imu"][:100]:
        lines.append(f"IMU, {round(t * 1e6)}, 0, {', '.join(map(str, values))}")
        for k in range(2 * (round(t * 25) % 5 == 0)):
            place = (
                f"{3 if k in fixed else 1}, {round(86_418_000 + t * 1e3)}, 2421, 9, 1, {47 + t * 1e-7}, 8, 450, 0, 0, 0"
            )
            lines += [f"GPS, {round(t * 1e6)}, {k}, {place}", f"GPA, {round(t * 1e6)}, {k}, 1.5, 2, 0"]
    path.write_text("\n".join([*lines, ""]))
    return path


def test_ardupilots_receiver_with_fixes_is_taken_with_its_utc_its_delay_and_no_made_up_climb(tmp_path):
    tables, facts = imported(text_log(tmp_path / "rover.log", [1]), tmp_path / "out")
    assert len(tables["gnss"]) == 20 and np.isnan(tables["gnss"][:, 6]).all()
    assert datetime.fromtimestamp(tables["gnss"][0, 12], UTC).isoformat() == "2026-06-01T00:00:00+00:00"
    assert facts["gnss_latency"] == 0.12
    assert facts["events"] == [[1.0, "arming", "armed"], [2.0, "failsafe", "battery failsafe"]]
    assert cli.main(["replay", str(tmp_path / "rover.log"), "--out", str(tmp_path / "out.csv")]) == 0
    assert np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["utc"][-1] == pytest.approx(
        tables["gnss"][0, 12] + 4.08
    )


def test_of_two_compasses_the_one_whose_field_can_be_the_earths_is_taken(tmp_path):
    log = text_log(tmp_path / "rover.log", [1])
    lines = ["FMT, 135, 20, MAG, QBhhh, TimeUS,I,MagX,MagY,MagZ"]
    for step in range(40):
        lines += [f"MAG, {step * 100_000}, {k}, {x + step % 7}, 10, 400" for k, x in enumerate((1200, 210))]
    log.write_text(log.read_text() + "\n".join([*lines, ""]))
    tables, _ = imported(log, tmp_path / "out")
    assert tables["mag"][:, 1].mean() == pytest.approx(0.213, abs=0.002)


def test_a_receiver_that_never_had_a_fix_is_a_finding(tmp_path, capsys):
    assert fusionctl("report", text_log(tmp_path / "rover.log", []), "--out", tmp_path / "r.html") == 0
    assert "never had a fix" in capsys.readouterr().err
    page = (tmp_path / "r.html").read_text()
    assert "GNSS never had a fix" in page and "reported a battery failsafe" in page and "Nothing went wrong" not in page


@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_the_newest_ulogs_names_are_read_and_an_unwritten_tail_is_passed_over(filler, reference, tmp_path):
    data = (reference / "logs" / "px4_quad_v117.ulg").read_bytes()
    plain, _ = imported(reference / "logs" / "px4_quad_v117.ulg", tmp_path / "plain")
    messages, at = [], 16
    while at < len(data) and data[at + 2 : at + 3] != b"D":  # the definitions, whose lengths change
        size = int.from_bytes(data[at : at + 2], "little")
        body = (
            data[at + 3 : at + 3 + size]
            .replace(b"vehicle_gps_position", b"vehicle_gnss")
            .replace(b"sensor_gps", b"sensor_gnss")
        )
        body = body.replace(b"itude_deg;", b"itude;").replace(b"vel_n_m_s;", b"vel_north;")
        messages.append(len(body).to_bytes(2, "little") + data[at + 2 : at + 3] + body)
        at += 3 + size
    (tmp_path / "new.ulg").write_bytes(data[:16] + b"".join(messages) + data[at:] + filler * 20_000_000)
    tables, facts = imported(tmp_path / "new.ulg", tmp_path / "new")
    np.testing.assert_array_equal(tables["gnss"], plain["gnss"])
    assert "never written" in facts["losses"][0]


def with_lines(log, *lines):
    log.write_text(log.read_text() + "\n".join([*lines, ""]))
    return log


def test_a_log_keeps_its_own_clock_and_gives_its_own_triggers(tmp_path):
    log = text_log(tmp_path / "rover.log", [1])
    log.write_text(
        re.sub(r"(?m)^(IMU|GPS|GPA), (\d+)", lambda found: f"{found[1]}, {int(found[2]) + 55_000_000}", log.read_text())
    )
    with_lines(log, "FMT, 140, 9, CAM, QBH, TimeUS,I,Img", "FMT, 141, 9, TRIG, QBH, TimeUS,I,Img", "TRIG, 57400000, 0, 7", "CAM, 57500000, 0, 7")  # fmt: skip
    (tmp_path / "times").write_text("57.5 7\n")
    assert fusionctl("export", log, "--at", tmp_path / "times", "--out", tmp_path / "given.csv") == 0
    (row,) = csv.DictReader((tmp_path / "given.csv").open())
    assert (row["t"], row["label"], row["utc"][11:]) == ("57.5", "7", "00:00:02.620Z") and row["lat"]
    assert fusionctl("import", log, "--out", tmp_path / "tables") == 0
    for source in (log, tmp_path / "tables"):
        assert fusionctl("export", source, "--triggers", "--out", tmp_path / "own.csv") == 0
        assert (tmp_path / "own.csv").read_text() == (tmp_path / "given.csv").read_text()


def test_a_real_logs_photos_are_where_its_own_estimate_was_and_compare_takes_the_log(reference, tmp_path, capsys):
    log = reference / "logs" / "px4_quad_v117.ulg"
    (theirs,) = (each.data for each in ULog(str(log), ["vehicle_global_position"]).data_list)
    rows = range(len(theirs["lat"]) // 2, len(theirs["lat"]) - 20, 40)
    (tmp_path / "times").write_text("".join(f"{theirs['timestamp'][row] / 1e6}\n" for row in rows))
    assert fusionctl("export", log, "--at", tmp_path / "times", "--out", tmp_path / "a.csv") == 0
    for ours, row in zip(csv.DictReader((tmp_path / "a.csv").open()), rows, strict=True):
        assert (float(ours["lat"]), float(ours["lon"])) == pytest.approx(
            (theirs["lat"][row], theirs["lon"][row]), abs=3e-5
        )
    capsys.readouterr()
    assert fusionctl("compare", log, log, "--json") == 0
    assert json.loads(capsys.readouterr().out)["errors"]["horizontal"]["rms"] < 2


@pytest.mark.parametrize(("quality", "flags", "poses"), [(100, (), 0), (100, ("--vslam", "0"), 30), (0, (), 30)])
def test_our_own_logged_odometry_is_no_camera_and_nor_is_a_pose_that_was_ignored(quality, flags, poses, tmp_path):
    log = with_lines(
        text_log(tmp_path / "rover.log", [1]),
        "FMT, 140, 40, VISP, QIffffffBBb, TimeUS,CTimeMS,PX,PY,PZ,R,P,Y,Rst,Ign,Q",
        *(f"VISP, {k * 100_000}, {k * 100}, {k}, 2, 3, 0, 0, 0, 0, {int(k >= 30)}, {quality}" for k in range(40)),
    )
    tables, facts = imported(log, tmp_path / "out", *flags)
    assert len(tables.get("vslam", ())) == poses
    assert flags or any("fusiond's own" in each for each in facts["notes"])


def test_an_estimate_from_before_its_alignment_is_no_reference(reference, tmp_path):
    tables, _ = imported(reference / "logs" / "ap_sitl_copter_glitch.bin", tmp_path / "out")
    assert tables["truth"][0, 0] == pytest.approx(5.9, abs=0.1)


def test_a_receiver_that_gives_one_height_for_both_gives_none_above_the_ellipsoid(reference, tmp_path):
    tables, _ = imported(reference / "logs" / "px4_octo_b.ulg", tmp_path / "out")
    assert np.isnan(tables["gnss"][:, 13]).all()


@pytest.mark.parametrize("other", ["/odometry/local", "/odometry/global", "/kiss/odometry", "/unheard_of/odometry"])
def test_the_wheel_is_not_taken_from_an_estimate_or_from_odometry_that_has_no_twist(other, tmp_path, monkeypatch):
    def edit(t, topic, message):
        if topic == "/odom":
            faster = deepcopy(message)
            faster.twist.twist.linear.x *= 2 * other.startswith("/odometry")
            faster.pose.pose.position.x = t
            yield from [(t, other, faster), (t + 0.01, other, faster)]
        if topic != "/rear/odom":
            yield t, topic, message

    tables, _ = imported(edited_bag(tmp_path, monkeypatch, edit), tmp_path / "out")
    assert tables["wheel"] == pytest.approx(DRIVE["wheel"], abs=1e-5)


@pytest.mark.parametrize("has_raw", [True, False])
def test_an_imu_without_gravity_is_never_taken(has_raw, tmp_path, monkeypatch, capsys):
    def edit(t, topic, message):
        if topic == "/imu":
            linear = deepcopy(message)
            linear.linear_acceleration.y -= 9.8
            yield from [(t, "/imu/data", linear), (t + 0.01, "/imu/data", linear)]
        if topic != "/imu" or has_raw:
            yield t, topic, message

    bag = edited_bag(tmp_path, monkeypatch, edit)
    if has_raw:
        assert imported(bag, tmp_path / "out")[0]["imu"] == pytest.approx(DRIVE["imu"], abs=1e-5)
    else:
        assert fusionctl("import", bag, "--out", tmp_path / "out") == 2
        assert "has gravity" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "kind", "sigma", "expected"),
    [
        (1, 1, 0.1, (1.0, 2)),
        (0, 1, 4.0, (4.0, np.nan)),
        (2, 1, 0.02, (0.02, 4)),
        (2, 2, 0.4, (0.4, 5)),
        (1, 2, 0.3, (0.3, 2)),
    ],
)
def test_an_approximated_covariance_has_a_floor_and_the_status_is_kept(
    status, kind, sigma, expected, tmp_path, monkeypatch
):
    def edit(t, topic, message):
        if topic == "/fix":
            message.status.status, message.position_covariance_type = status, kind
            message.position_covariance = sigma**2 * np.eye(3).ravel()
        if topic in ("/imu", "/fix") and t < 3:
            yield t, topic, message

    tables, _ = imported(edited_bag(tmp_path, monkeypatch, edit), tmp_path / "out")
    assert tables["gnss"][-1, [7, 11]] == pytest.approx(expected, nan_ok=True)


def test_the_samples_of_one_read_that_share_a_stamp_are_all_kept(tmp_path):
    log = text_log(tmp_path / "rover.log", [1])
    log.write_text(
        re.sub(r"(?m)^IMU, (\d+)", lambda found: f"IMU, {-(-int(found[1]) // 80_000) * 80_000}", log.read_text())
    )
    assert len(imported(log, tmp_path / "out")[0]["imu"]) == 100


def test_px4s_captures_are_its_triggers_unless_they_failed(reference, tmp_path):
    def message(kind, body):
        return len(body).to_bytes(2, "little") + kind + body

    log = reference / "logs" / "px4_quad_no_heading.ulg"  # it has their format, and no camera
    ulog = ULog(str(log), ["sensor_combined"])
    start, added = int(ulog.data_list[0].data["timestamp"][0]), message(b"A", b"\0\xff\x0fcamera_capture")
    for seq, result in ((7, 1), (8, 0), (9, -1)):
        added += message(
            b"D", b"\xff\x0f" + struct.pack("<QQddI6fb", start + seq * 10**6, 0, 0, 0, seq, *[0] * 6, result)
        )
    data = log.read_bytes()
    at = 16
    while data[at + 2 : at + 3] != b"D":
        at += 3 + int.from_bytes(data[at : at + 2], "little")
    (tmp_path / "a.ulg").write_bytes(data[:at] + added + data[at:])
    imported(tmp_path / "a.ulg", tmp_path / "out")
    triggers = np.loadtxt(tmp_path / "out" / "triggers.csv", delimiter=",", skiprows=1)
    assert triggers == pytest.approx(np.array([(start / 1e6 + seq, seq) for seq in (7, 9)]))
