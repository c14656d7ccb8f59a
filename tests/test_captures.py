"""Real bytes from real devices, against the values of independent decoders."""

import datetime
import json
import random
from collections import Counter

import numpy as np
import pytest

from fusiond_drivers.gnss import nmea, ubx
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.gnss.framing import Framer as GnssFramer
from fusiond_drivers.samples import GnssFix, ImuSample
from fusiond_drivers.vectornav.decoder import VectorNavDecoder, parse_ymr
from fusiond_drivers.vectornav.framing import Framer, Packet
from fusiond_tools.cli import main


@pytest.fixture(scope="module")
def captures(reference):
    folder = reference / "devices" / "captures"
    expected = json.loads((folder / "expected.json").read_text())
    return {kind: [(folder / name, facts) for name, facts in expected[kind].items()] for kind in ("vectornav", "nmea")}


def splits(data):
    rng, cuts = random.Random(1), [0]
    while cuts[-1] < len(data):
        cuts.append(cuts[-1] + rng.randint(1, 200))
    yield [data]
    yield [data[a:b] for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    if len(data) < 200_000:
        yield [data[at : at + 1] for at in range(len(data))]


def test_vectornav_captures_decode_however_they_are_split(captures):
    for path, facts in captures["vectornav"]:
        for pieces in splits(path.read_bytes()):
            framer = Framer()
            frames = [frame for piece in pieces for frame in framer.feed(piece)] + framer.feed(b"", last=True)
            packets = [frame if isinstance(frame, Packet) else parse_ymr(frame) for frame in frames]
            for header, wanted in facts["by_header"].items():
                ours = [
                    packet.values
                    for packet in packets
                    if header in (packet.header.hex(), packet.header.decode("latin-1"))
                ]
                assert len(ours) == wanted["count"], path
                for values, theirs in ((ours[0], wanted["first"]), (ours[-1], wanted["last"])):
                    for name in theirs.keys() - {"offset", "length", "kind", "header"}:
                        expected = theirs[name] if isinstance(theirs[name], list) else [theirs[name]]
                        assert values[name] == pytest.approx(expected, rel=1e-6), (path, name)
            assert len(packets) == facts["crc_valid_packets"] + facts["checksum_valid_vnymr"], path


def test_a_sample_in_several_outputs_is_used_once(captures):
    path = next(path for path, _ in captures["vectornav"] if "two_outputs" in path.name)
    assert sum(isinstance(each, ImuSample) for each in VectorNavDecoder().feed(path.read_bytes(), 0.0)) == 27


def seconds(clock):
    return sum(float(part) * unit for part, unit in zip(clock.split(":"), (3600, 60, 1), strict=True))


def test_nmea_captures_decode_however_they_are_split(captures):
    for path, facts in captures["nmea"]:
        wanted = facts["sentences"]
        for pieces in splits(path.read_bytes()):
            decoder = GnssDecoder()
            read = [each for piece in pieces for each in decoder.feed(piece, 0.0)] + decoder.feed(b"", 0.0, last=True)
            fixes = [each for each in read if isinstance(each, GnssFix)]
            assert len(fixes) + decoder.drops["a fix from no satellites"] == (
                wanted["gga_fix_epochs"] or facts.get("ubx_nav_pvt", {}).get("count") or wanted["rmc_status_a"]
            ), path
            for fix, gga in zip(
                fixes[:1] + fixes[-1:], (wanted.get("first_gga_fix"), wanted.get("last_gga_fix")), strict=False
            ):
                if gga and gga["sats"] != 0:
                    finest = facts.get("ubx_nav_pvt", {}).get("first" if fix is fixes[0] else "last", gga)
                    assert (fix.lat, fix.lon) == pytest.approx((finest["lat"], finest["lon"]), abs=1e-8), path
                    assert fix.alt == pytest.approx(gga["alt_msl"], abs=0.05 if "ubx_nav_pvt" in facts else 1e-8), path
                    assert (fix.quality, fix.time_of_day) == (
                        gga["quality"],
                        pytest.approx(seconds(gga["utc"]), abs=0.006),
                    ), path
            for rmc in (wanted.get("first_rmc_a"), wanted.get("last_rmc_a")):
                fix = rmc and next((fix for fix in fixes if abs(fix.time_of_day - seconds(rmc["utc"])) < 0.006), None)
                if (
                    fix
                    and rmc["date"]
                    and rmc["course_deg"] is not None
                    and "ubx_nav_pvt" not in facts
                    and fix.vn is not None
                ):
                    assert (fix.vn**2 + fix.ve**2) ** 0.5 == pytest.approx(rmc["speed_knots"] * 1852 / 3600), path
                    assert datetime.datetime.fromtimestamp(fix.utc, datetime.UTC).date().isoformat() == rmc["date"], (
                        path
                    )


def test_every_intact_sentence_and_nav_pvt_is_found(captures):
    for path, facts in captures["nmea"]:
        frames = GnssFramer().feed(path.read_bytes(), last=True)
        kinds = Counter(frame[2:5] for frame in frames if isinstance(frame, str))
        assert {kind: kinds[kind] for kind in facts["sentences"]["checksum_valid"]} == facts["sentences"][
            "checksum_valid"
        ], path
        if wanted := facts.get("ubx_nav_pvt"):
            ours = [
                ubx.parse_pvt(frame.payload)[1]
                for frame in frames
                if isinstance(frame, ubx.Frame) and frame.kind == ubx.NAV_PVT
            ]
            assert len(ours) == wanted["count"]
            for fields, theirs in ((ours[0], wanted["first"]), (ours[-1], wanted["last"])):
                assert (fields["lat"], fields["lon"]) == pytest.approx((theirs["lat"], theirs["lon"]), abs=1e-8)
                assert fields["sigma_h"] * 2**0.5 * 1e3 == pytest.approx(theirs["hAcc"])
                pairs = {
                    "alt": "hMSL",
                    "ellipsoid_height": "height",
                    "vn": "velN",
                    "ve": "velE",
                    "vd": "velD",
                    "sigma_v": "vAcc",
                    "sigma_speed": "sAcc",
                }
                assert [fields[name] * 1e3 for name in pairs] == pytest.approx(
                    [theirs[name] for name in pairs.values()]
                )


def test_decode_prints_a_line_a_sample_and_counts(captures, capfd):
    files = {path.name: path for path, _ in captures["nmea"] + captures["vectornav"]}
    for name, kind, count in (
        ("vn100_logger_short.bin", "imu", 99),
        ("ublox-neo-m9n-nmea.log", "gnss", 61),
        ("garmin-geko201.log", "gnss", 0),
    ):
        assert main(["decode", str(files[name])]) == 0
        out, err = capfd.readouterr()
        assert sum(json.loads(line)["type"] == kind for line in out.splitlines()) == count
        assert "frames" in err


def test_nav_pvt_gives_the_height_and_the_sigma_that_gst_gives(captures):
    data = next(path for path, _ in captures["nmea"] if "f9r" in path.name).read_bytes()
    frames = GnssFramer().feed(data, last=True)
    stated = {
        report.time_of_day: report.fields["sigma_h"]
        for frame in frames
        if frame[2:5] == "GST" and (report := nmea.parse(frame))
    }
    heights = dict(ubx.parse_pvt(frame.payload) for frame in frames if frame[0] == ubx.NAV_PVT)
    fixes = [fix for fix in GnssDecoder().feed(data, 0.0, last=True) if fix.time_of_day in stated.keys() & heights]
    assert np.median([fix.sigma_h / stated[fix.time_of_day] for fix in fixes]) == pytest.approx(1, abs=0.1)
    assert [fix.alt for fix in fixes] == [heights[fix.time_of_day]["alt"] for fix in fixes]
