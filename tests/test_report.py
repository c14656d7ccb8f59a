"""Every finding is true: each scripted fault is named at its time, and a clean run has no complaint."""

import re
import shutil

import numpy as np
import pytest
import yaml

from drives import fault, scenario, streets
from fusiond.storage.source import Source
from fusiond_tools.cli import main
from fusiond_tools.dataset import read_reference
from fusiond_tools.report.envelope import MOST_BINS, Envelope
from fusiond_tools.report.findings import Rank, Reading, verdict
from fusiond_tools.report.run import Run
from fusiond_tools.sim import sensors
from fusiond_tools.sim.facts import facts_of_scenario

FLIGHT = [{"seconds": 3}, *[{"seconds": 8, "speed": 5}, {"seconds": 7, "speed": 3, "turn_rate": 0.4}] * 4]


def written(folder, aids="gnss mag baro wheel", edit=None, **keys):
    made = scenario(aids, **{"path": streets(60)} | keys)
    dataset = sensors.generate(made)
    if edit:
        edit(dataset)
    dataset.write(folder)
    (folder / "dataset.yaml").write_text(yaml.safe_dump(facts_of_scenario(made)))
    return folder


def read(folder):
    run = Run(Source(folder))
    found = Reading(run, read_reference(folder)).findings([])
    return verdict(run, found)[1], [each for each in found if each.rank < Rank.NOTE], found


@pytest.mark.parametrize(
    "keys",
    [
        {"aids": "gnss mag baro wheel vslam"},
        {"aids": "gnss mag baro", "platform": "uav", "path": FLIGHT, "gnss": {"rate": 1}},
    ],
)
def test_a_clean_run_has_no_complaint(keys, tmp_path):
    headline, complaints, _ = read(written(tmp_path / "run", **keys))
    assert (headline, complaints) == ("Nothing went wrong.", [])


@pytest.mark.parametrize(
    ("lie", "words"),
    [
        pytest.param(fault("gnss", "outage", 30, 42), "GNSS gave no fix", marks=pytest.mark.long),
        (fault("gnss", "offset", 30, 42, [30, 0, 0]), "GNSS was wrong"),
        (fault("mag", "offset", 30, 42, [0.3, 0.1, 0]), "The magnetometer was wrong"),
        pytest.param(fault("wheel", "scale", 30, 42, 1.6), "The wheel was wrong", marks=pytest.mark.long),
        pytest.param(fault("baro", "offset", 30, 42, 300), "The barometer was wrong", marks=pytest.mark.long),
        pytest.param(
            fault("gnss", "offset", 30, 42, [0, 0, 40]),
            "GNSS was wrong for 12 s from 30 s: its height",
            marks=pytest.mark.long,
        ),
        (fault("baro", "outage", 30, 42), "The barometer sent nothing"),
    ],
)
def test_a_fault_has_exactly_its_own_finding_at_its_time(lie, words, tmp_path):
    _, (first, *others), _ = read(written(tmp_path / "run", faults=[lie]))
    assert first.text.startswith(words)
    assert first.span == pytest.approx((30, 42), abs=2.5)
    assert not others


def test_a_height_that_drifts_with_no_barometer_to_judge_is_blamed_on_neither(tmp_path):
    drift = fault("gnss", "drift", 25, size=[0, 0, 1.5])
    texts = [each.text for each in read(written(tmp_path / "run", aids="gnss wheel", faults=[drift]))[1]]
    assert any("Either may be wrong" in each for each in texts)
    assert not any("GNSS was wrong" in each for each in texts)


def test_a_field_that_shifts_with_the_motors_is_named(tmp_path):
    def motors(dataset):
        imu, mag = dataset.tables["imu"], dataset.tables["mag"]
        imu[:, 4:7] += np.where(imu[:, :1] > 3, 3.0, 0.6) * np.random.default_rng(1).normal(size=(len(imu), 3))
        mag[mag[:, 0] > 3, 3] += 0.07

    run = written(tmp_path / "run", aids="gnss mag baro", edit=motors, platform="uav", path=FLIGHT)
    assert any("0.07 gauss with the motors" in each.text for each in read(run)[1])


def test_a_receiver_with_every_other_fix_refused_is_not_called_unused(tmp_path):
    def stutter(dataset):
        fixes = dataset.tables["gnss"]
        fixes[300:450:2, 9] = 25

    assert not any("GNSS" in each.text for each in read(written(tmp_path / "run", edit=stutter))[1])


def test_a_log_that_pauses_while_disarmed_blames_no_sensor(tmp_path):
    def pause(dataset):
        for name, rows in dataset.tables.items():
            dataset.lost[name] |= (rows[:, 0] > 20) & (rows[:, 0] < 35)

    _, complaints, found = read(written(tmp_path / "run", edit=pause))
    assert not complaints
    assert any(each.text.startswith("At 20 s the whole log pauses for 15 s") for each in found)


def test_a_crash_is_the_verdict_and_what_follows_it_calibrates_nothing(tmp_path):
    def crash(dataset):
        imu, mag = dataset.tables["imu"], dataset.tables["mag"]
        imu[(imu[:, 0] > 35) & (imu[:, 0] < 35.05), 4] = -140
        mag[mag[:, 0] > 35, 1] += 0.3

    headline, complaints, _ = read(written(tmp_path / "run", "gnss mag baro", crash, platform="uav", path=FLIGHT))
    assert headline.startswith("At 35 s the vehicle seems to have crashed")
    assert not any("hard iron." in each.text for each in complaints)


def test_a_late_receiver_is_named_and_a_turned_imu_comes_before_it(tmp_path):
    folder = written(tmp_path / "run", "gnss", path=streets(120), gnss={"latency": 0.6}, imu={"rotation": {"yaw": 90}})
    (folder / "dataset.yaml").unlink()
    turned, late = (each.text for each in read(folder)[1] if each.rank is Rank.SETTING)
    assert re.search(r"Set imu.rotation to \{roll: -?[01], pitch: -?[01], yaw: (89|90|91)}", turned)
    assert float(re.match(r"Fixes arrive ([\d.]+) s late", late)[1]) == pytest.approx(0.6, abs=0.05)


def test_an_autopilots_estimate_is_not_called_the_truth(tmp_path):
    folder = written(tmp_path / "run", "gnss", path=streets(30))
    (folder / "truth.csv").rename(folder / "reference.csv")
    (compared,) = (each.text for each in read(folder)[2] if "differs from" in each.text)
    assert "the reference" in compared
    assert "truth" not in compared


def test_three_hours_are_thinned_without_losing_a_spike():
    t, envelope = np.arange(0, 3 * 3600, 0.01), Envelope()
    values = np.sin(t)
    values[[123_456, 1_000_001]] = 50, -70
    for part in np.array_split(np.arange(len(t)), 500):
        envelope.add(t[part], values[part])
    kept_t, kept = envelope.series()
    assert len(kept) <= 2 * MOST_BINS
    assert (kept_t[kept.argmax()], kept.max(), kept_t[kept.argmin()], kept.min()) == (t[123_456], 50, t[1_000_001], -70)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = written(
        tmp_path_factory.mktemp("report") / "<b>drive", path=streets(30), faults=[fault("gnss", "outage", 15, 22)]
    )
    with (folder / "dataset.yaml").open("a") as facts:
        facts.write("losses: ['</script><i id=injected>']\n")
    assert main(["report", str(folder), "--out", str(folder / "r.html")]) == 0
    return folder / "r.html"


def test_text_from_a_log_stays_text(page):
    text = page.read_text()
    assert "&lt;b&gt;drive" in text
    assert "&lt;i id=injected&gt;" in text
    assert "<i id=injected>" not in text


@pytest.mark.peers
def test_in_a_browser_with_no_network_the_plots_zoom_together_and_show_values(page):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        tab, trouble = browser.new_context(offline=True).new_page(), []
        tab.on("pageerror", trouble.append)
        tab.on("console", lambda message: trouble.append(message.text))
        tab.on("request", lambda request: request.url.startswith("file:") or trouble.append(request.url))
        tab.goto(page.as_uri())
        tab.wait_for_selector("body[data-drawn]")

        def ranges_become(low, high):
            for _ in range(100):
                seen = np.array(tab.evaluate("timed.map((plot) => plot.layout.xaxis.range)"))
                if len(seen) > 8 and abs(seen - (low, high)).max() < 0.5 and not tab.evaluate("following"):
                    return True
                tab.wait_for_timeout(100)
            return False

        area = tab.locator("#chart1 .nsewdrag")
        area.scroll_into_view_if_needed()
        left, top, width, height = (area.bounding_box()[key] for key in ("x", "y", "width", "height"))
        tab.mouse.move(left + width / 3, top + height / 2)
        assert "estimate" in tab.locator("#chart1 .hoverlayer .legend").text_content()
        tab.mouse.down()
        tab.mouse.move(left + width * 2 / 3, top + height / 2, steps=5)
        tab.mouse.up()
        assert ranges_become(11, 22)
        tab.mouse.dblclick(left + width / 2, top + height / 2)
        assert ranges_become(0, 33)
        tab.locator("li", has_text="GNSS gave no fix").get_by_role("button").click()
        assert ranges_become(10, 27.4)
        assert not tab.locator("#injected").count()
        assert not trouble


def test_motors_that_never_ran_are_not_blamed(reference, tmp_path):
    assert main(["import", str(reference / "logs" / "ap_hexa.bin"), "--out", str(tmp_path / "run")]) == 0
    assert not [each for each in read(tmp_path / "run")[2] if "motors" in each.text]


def test_every_gap_of_the_imu_is_counted_however_short(tmp_path):
    gaps = [fault("imu", "outage", 3.005 + k, 3.135 + k) for k in range(12)]
    found = read(written(tmp_path / "run", "gnss", path=streets(30)[:3], faults=gaps))[2]
    assert "The IMU's samples have 9 more gaps." in [each.text for each in found]
