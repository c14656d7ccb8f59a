"""Logs as their owners have them. Made-up bags run anywhere; the real logs need the reference data."""

import errno
import random

import numpy as np
import pytest
import yaml
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from drives import scenario, streets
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
    assert "quality" not in (tmp_path / "out" / "gnss.csv").read_text()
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
    assert tables["vslam"][70, :4] == pytest.approx((1.41, 70, 2, 3))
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
    seen = attitudes.interpolate(trace.t[rows], poses[:, 0], poses[:, 1:4])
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
