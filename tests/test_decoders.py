"""The codecs and clocks, on bytes made for the purpose."""

import struct
from binascii import crc_hqx

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusiond_drivers.clock import Cadence, DeviceClock
from fusiond_drivers.gnss import ubx
from fusiond_drivers.gnss.decoder import GnssDecoder
from fusiond_drivers.samples import ImuSample
from fusiond_drivers.sentence import frame
from fusiond_drivers.streams import StreamDecoder
from fusiond_drivers.vectornav.decoder import VectorNavDecoder
from fusiond_drivers.vectornav.framing import Framer


def packet(header, payload):
    body = bytes.fromhex(header) + payload
    return b"\xfa" + body + crc_hqx(body, 0).to_bytes(2, "big")


def imu_packet(k):
    return packet("010102", struct.pack("<Q6f", k * 10**7, 0, 0, -9.8, k, 0, 0))


def gga(clock="120000.00", quality=1, rest="08,1.0,1000.0,M,50.0,M,,"):
    return frame(f"GPGGA,{clock},4700.0000,N,00800.0000,W,{quality},{rest}")


def rmc(clock="120000.00", status="A", date="010626", mode="A"):
    return frame(f"GNRMC,{clock},{status},4700.0000,N,00800.0000,W,10.0,90.0,{date},,,{mode},V")


def fixes(data):
    return GnssDecoder().feed(data, 0.0, last=True)


def test_the_manuals_packet_decodes():
    (found,) = Framer().feed(bytes.fromhex("FA01080093502E42833EF13F48B504BB9288"))
    assert found.values["ypr_deg"] == pytest.approx((43.578686, 1.8847202, -0.0020249654))


def test_an_empty_selection_is_refused_though_its_crc_is_right():
    assert Framer().feed(b"\xfa\0\0\0" + b"\xfa\x01\0\0\0\0", last=True) == []


def test_extended_headers_and_satellite_lists_are_stepped_over():
    satellites, status = bytes((2, 0)) + bytes(16), bytes(2)
    data = packet(
        "8c10" + "0c00" + "00c00200" + "0400", struct.pack("<6f", 1, 2, 3, 4, 5, 6) + satellites + status + bytes(2)
    )
    assert VectorNavDecoder().feed(data, 0.0) == [ImuSample(0.0, (4, 5, 6), (1, 2, 3))]


def test_increments_become_rates():
    (sample,) = VectorNavDecoder().feed(packet("010008", struct.pack("<7f", 0.5, 90, 0, 0, 0, 0, -4)), 0.0)
    assert sample.gyro + sample.accel == pytest.approx((np.pi, 0, 0, 0, 0, -8))


def test_an_ascii_line_may_carry_a_crc():
    assert Framer().feed(b"$VNRRG,01*E15F\r\n$VNRRG,01*72\r\n$VNRRG,01*73\r\n") == ["VNRRG,01"] * 2


@given(
    st.lists(
        st.binary(max_size=40) | st.sampled_from([b"\xfa", b"\xfa\x01\x01\x02", b"$VN", b"$"]), min_size=1, max_size=8
    ),
    st.integers(1, 50),
)
def test_no_junk_between_packets_costs_a_sample(junk, read):
    data = b"".join(each + imu_packet(k) for k, each in enumerate(junk))
    decoder = VectorNavDecoder()
    samples = [s for at in range(0, len(data), read) for s in decoder.feed(data[at : at + read], 0.0)]
    assert [s.gyro[0] for s in samples + decoder.feed(b"", 0.0, last=True)] == list(range(len(junk)))


@given(
    st.lists(
        st.binary(max_size=40) | st.sampled_from([b"$GPGGA,12", b"\xb5\x62\x01\x07\x5c\x00", b"\xff"]),
        min_size=1,
        max_size=8,
    ),
    st.integers(1, 50),
)
def test_no_junk_between_sentences_costs_a_fix(junk, read):
    data = b"".join(each + gga(f"12000{k}.00") for k, each in enumerate(junk))
    decoder = GnssDecoder()
    found = [s for at in range(0, len(data), read) for s in decoder.feed(data[at : at + read], 0.0)]
    assert len(found + decoder.feed(b"", 0.0, last=True)) == len(junk)


FIELD = st.sampled_from(
    [
        "",
        "A",
        "N",
        "W",
        "1",
        "nan",
        "inf",
        "-1",
        "1e999",
        "120000",
        "235960.00",
        "4700.5",
        "9975.0",
        "11p0.5",
        "99" * 30,
    ]
)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["GPGGA", "GNRMC", "GPVTG", "GPGSA", "GPGST", "GPGSV", "PUBX", "PASHR", "00GGA"]),
            st.lists(FIELD, max_size=16),
        )
    )
)
def test_no_fields_under_a_right_checksum_raise(sentences):
    for fix in fixes(b"".join(frame(",".join([kind, *fields])) for kind, fields in sentences)):
        assert abs(fix.lat) <= 90
        assert abs(fix.lon) <= 180


@given(st.binary(min_size=92, max_size=92))
def test_no_nav_pvt_payload_raises(payload):
    assert len(fixes(ubx.frame(ubx.NAV_PVT, payload))) <= 1


def test_an_epoch_is_joined_and_ellipsoid_height_adds_the_separation():
    (fix,) = fixes(
        gga() + frame("GPGSA,A,3,,,,,,,,,,,,,2.0,1.0,1.7") + rmc() + frame("GPGST,120000.00,,,,,3.0,4.0,5.0")
    )
    assert (fix.lat, fix.lon, fix.alt, fix.ellipsoid_height, fix.vdop, fix.sigma_v, fix.vd) == (
        47,
        -8,
        1000,
        1050,
        1.7,
        5,
        None,
    )
    assert (fix.vn, fix.ve, fix.sigma_h) == pytest.approx((0, 5.1444, 3.5355), abs=1e-3)


def test_a_fix_is_released_by_its_own_last_sentence():
    decoder = GnssDecoder()
    decoder.feed(gga() + rmc(), 0.0)
    assert len(decoder.feed(gga("120001.00"), 1.0)) == 1  # the first had to wait, to show what an epoch holds
    assert [fix.time_of_day for fix in decoder.feed(rmc("120001.00"), 1.0)] == [43201]


@pytest.mark.parametrize(
    "data",
    [
        b"$GPGGA,,,,,,0,,,,,,,,*66\r\n",
        rmc(status="V"),
        frame("GPGGA,120000,,N,,E,1,8,1,,M,,M,,"),
    ],
)
def test_an_unusable_fix_gives_nothing_and_is_no_error(data):
    decoder = GnssDecoder()
    assert decoder.feed(data, 0.0, last=True) == []
    assert not decoder.drops


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (gga(quality=6), "dead reckoning"),
        (rmc(mode="E"), "dead reckoning"),
        (gga(quality=8), "a simulated position"),
        (gga(quality=12), "a fix of unknown quality"),
        (gga() + rmc(status="V"), "a fix that another sentence calls invalid"),
    ],
)
def test_a_position_that_is_given_and_not_used_is_counted(data, why):
    decoder = GnssDecoder()
    assert decoder.feed(data, 0.0, last=True) == []
    assert decoder.drops == {why: 1}


def test_novatels_quality_for_sbas_is_a_differential_fix():
    assert [fix.quality for fix in fixes(gga(quality=9))] == [2]


@pytest.mark.parametrize(
    ("flags", "taken"), [(0x137, True), (0x037, False), (0x117, False), (0x177, False), (0x1B7, False), (0x12F, False)]
)
def test_a_heading_needs_its_valid_flag_fixed_integers_and_a_base_that_moves_and_was_just_heard(flags, taken):
    body = struct.pack("<B7x3i12x3bx3I12xI", 1, 60, 80, 0, 0, 0, 0, 50, 50, 100, flags)
    assert bool(ubx.parse_relposned(body)) == taken


def test_a_cut_off_sentence_is_dropped_and_counted():
    decoder = GnssDecoder()
    assert decoder.feed(gga()[:55] + b"\r\n", 0.0, last=True) == []
    assert decoder.drops == {"cut off": 1}


def test_a_missing_date_is_unknown_and_midnight_moves_it_on():
    assert fixes(rmc(date=""))[0].utc is None
    before, after = fixes(gga("235959.50") + rmc("235959.50") + gga("000000.50"))
    assert after.utc - before.utc == 1


def test_ubx_commands_match_the_manuals_examples():
    assert ubx.frame(*ubx.legacy_rate(100)) == bytes.fromhex("B562060806006400010001007A12")
    assert ubx.frame(*ubx.set_values({ubx.KEY_PERIOD_MS: 100})) == bytes.fromhex("B562068A0A000001000001002130640051B9")


@pytest.mark.parametrize("clump", [0.016, 0.05])
def test_clumped_arrivals_keep_the_devices_spacing(clump):
    true = np.arange(2000) * 0.01
    arrivals = np.ceil((true + 0.001) / clump) * clump
    clock, cadence = DeviceClock(), Cadence()
    timed = np.array([clock.to_host(t + 3000, arrival) for t, arrival in zip(true, arrivals, strict=True)])
    assert np.abs(np.diff(timed[10:]) - 0.01).max() < 2e-3
    assert np.abs(timed - true)[10:].max() < 0.012
    assert np.std(np.diff([cadence.to_host(arrival) for arrival in arrivals])[300:]) < 2.5e-3


@pytest.mark.parametrize(("step", "rate"), [(3600, 1), (-3600, 1), (-0.3, 1), (0, 0.995), (0, 1.005)])
def test_a_clock_that_steps_or_runs_wrong_is_followed(step, rate):
    true, clock = np.arange(3000) * 0.01, DeviceClock()
    mapped = np.array([clock.to_host(t * rate + step * (t > 10), t) for t in true])
    assert np.diff(mapped).min() >= 0
    assert np.abs(mapped - true).max() < 0.03


def test_a_pose_is_placed_by_its_age_on_any_clock():
    (pose,) = StreamDecoder("pose").feed(
        b'pose {"t":1e9,"sent":1000000000.25,"position":[1,2,3],"attitude":[1,0,0,0],"new":1}', 50.0
    )
    assert pose.t == pytest.approx(49.75)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"wheel",
        b"wheel {",
        b"wheel []",
        b'wheel {"t":1,"speed":NaN}',
        b'wheel {"t":1,"speed":1e999}',
        b'wheel {"t":"x","speed":1}',
        b'wheel {"t":1,"sent":9,"speed":1}',
        b'wheel {"t":1.7e18,"speed":1}',
        b"wheel \xff",
        b"wheel " + b"[" * 4000,
        b"wheel " + b" " * 5000,
    ],
)
def test_a_bad_message_is_dropped_and_counted(data):
    decoder = StreamDecoder("wheel")
    assert decoder.feed(data, 1.0) == []
    assert decoder.drops.total() == 1


def test_a_stray_old_message_is_stale_but_a_stepped_clock_is_followed():
    decoder = StreamDecoder("wheel")
    passed = [
        bool(decoder.feed(b'wheel {"t":%d,"speed":1}' % t, 1000.0 + k))
        for k, t in enumerate([100, 101, 7, 102, 8, 9, 10, 11])
    ]
    assert passed == [True, True, False, True, False, False, True, True]


def test_a_repeated_packet_is_dropped_but_a_stopped_clock_costs_no_samples():
    decoder = VectorNavDecoder()
    assert len(decoder.feed(imu_packet(1) * 2, 0.0)) == 1
    frozen = [packet("010102", struct.pack("<Q6f", 10**7, 0, 0, -9.8, k, 0, 0)) for k in range(2, 6)]
    assert [sample.t for k, data in enumerate(frozen) for sample in decoder.feed(data, 1 + 0.01 * k)] == pytest.approx(
        [1, 1.01, 1.02, 1.03]
    )


def clock(second):
    return f"1200{second:02}.00"


def gns(second, modes="AANN"):
    return frame(f"GNGNS,{clock(second)},4700.0000,N,00800.0000,W,{modes},13,0.9,100.0,50.0,,")


def gll(second, status="A,A"):
    return frame(f"GPGLL,4700.0000,N,00800.0000,W,{clock(second)},{status}")


def test_gns_alone_gives_fixes_with_their_height_and_best_mode():
    found = fixes(gns(0) + gns(1, "NN") + gns(2, "EE") + gns(3, "ARF"))
    assert [(fix.alt, fix.sats, fix.quality) for fix in found] == [(100, 13, 1), (100, 13, 4)]


def test_gll_alone_gives_fixes_without_a_height():
    found = fixes(gll(0) + gll(1, "V,N") + gll(2, "A,E") + gll(3, "A"))
    assert [(fix.lat, fix.alt, fix.time_of_day) for fix in found] == [(47, None, 43200), (47, None, 43203)]


@pytest.mark.parametrize("every", [2, 5])
@pytest.mark.parametrize("gga_first", [True, False])
def test_a_gga_now_and_then_costs_no_fix_and_lends_its_quality(every, gga_first):
    epochs = [[gga(clock(k), quality=4) * (k % every == 0), rmc(clock(k), mode="D")] for k in range(20)]
    found = fixes(b"".join(b"".join(epoch if gga_first else epoch[::-1]) for epoch in epochs))
    assert [fix.alt for fix in found] == [None if k % every else 1000 for k in range(20)]
    assert {(fix.quality, fix.hdop) for fix in found} == {(4, 1.0)}


def test_dead_reckoning_that_only_a_rare_gga_admits_is_refused_until_the_next():
    data = b"".join(gga(clock(k), 6 if k == 3 else 1) * (k % 3 == 0) + rmc(clock(k), mode="") for k in range(8))
    assert [fix.time_of_day - 43200 for fix in fixes(data)] == [0, 1, 2, 6, 7]


def test_a_fix_from_no_satellites_is_refused_unless_the_receiver_never_counts_them():
    def seconds_used(counts):
        data = b"".join(gga(clock(k), rest=f"{count},1.0,1000.0,M,50.0,M,,") for k, count in enumerate(counts))
        return [fix.time_of_day - 43200 for fix in fixes(data)]

    assert seconds_used(["08"] + ["00"] * 30 + ["07"]) == [0, 31]
    assert seconds_used(["00"] * 3) == []
    assert seconds_used(["00"] * 14) == [11, 12, 13]
    assert seconds_used([""] * 3) == [0, 1, 2]


def test_ubx_without_nav_pvt_is_understood_and_named():
    decoder = GnssDecoder()
    assert decoder.feed(ubx.frame(b"\x01\x02", bytes(28)) * 3, 0.0) == []
    assert (decoder.frames, decoder.why_no_fix()) == (3, "sends UBX without NAV-PVT, the one UBX message that is read")


def pvt(week_ms, timed=True):
    clock = (2026, 6, 1, 12, 0, 0, 3) if timed else (0,) * 7
    fix = (3, 1, 0, 12, 115_166_712, 481_173_012, 500_000, 450_000, 20, 30)
    return ubx.frame(ubx.NAV_PVT, ubx.PVT.pack(week_ms, *clock, 0, 0, *fix, *[0] * 9) + bytes(92 - ubx.PVT.size))


def test_nav_pvts_that_have_no_utc_are_told_apart_by_their_time_of_week():
    found = fixes(b"".join(pvt(129_618_000 + 200 * k, timed=False) for k in range(5)))
    assert [each.time_of_day for each in found] == pytest.approx([43200 + 0.2 * k for k in range(5)])


@pytest.mark.parametrize(("minutes", "lat"), [("07.0381", 48.1173012), ("07.0380745", 48 + 7.0380745 / 60)])
def test_a_gga_overrules_nav_pvts_place_only_if_it_has_more_digits(minutes, lat):
    sentence = frame(f"GPGGA,120000.00,48{minutes},N,01131.0003,E,1,08,1.0,450.0,M,50.0,M,,")
    assert fixes(pvt(129_618_000) + sentence)[0].lat == pytest.approx(lat, abs=1e-10)
