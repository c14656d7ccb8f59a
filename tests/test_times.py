"""Files of times, as cameras, spreadsheets and people write them."""

import csv

import numpy as np
import pytest

from fusiond_tools.cli import main

NOON = 1780315200  # 2026-06-01T12:00:00Z
SECONDS, NAMES = (1.25, 1.9, 2.5), ["a.jpg", "b.jpg", "c.jpg"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One whose clock is UTC, and one whose clock is its own."""
    folders = {}
    for zero in (NOON, 0):
        folder = folders[zero] = tmp_path_factory.mktemp("run")
        t = zero + np.arange(150) / 50
        imu = np.column_stack((t, np.random.default_rng(1).normal((0, 0, 0, 0, 0, -9.8), 1e-3, (150, 6))))
        np.savetxt(folder / "imu.csv", imu, "%.6f", ",", header="t,gx,gy,gz,ax,ay,az", comments="")
        (folder / "gnss.csv").write_text(
            "t,lat,lon,alt,vn,ve\n"
            + "".join(f"{each:.2f},{47 + k % 3 * 1e-7},8,450,0,0\n" for k, each in enumerate(t[::5]))
        )
    return folders


@pytest.fixture
def export(runs, tmp_path, capsys):
    def run(text, zero=0):
        (tmp_path / "times").write_bytes(text if isinstance(text, bytes) else text.encode())
        if main(["export", str(runs[zero]), "--at", str(tmp_path / "times"), "--out", str(tmp_path / "out.csv")]):
            return capsys.readouterr().err.splitlines()[-1]
        rows = list(csv.DictReader((tmp_path / "out.csv").open()))
        return [round(float(row["t"]) - zero, 3) for row in rows], [row["label"] for row in rows]

    return run


def lines(form, zero=0, comma=False):
    def cell(value):
        return f"{value:.2f}".replace(".", "," if comma else ".")

    return "".join(
        form.format(
            t=cell(zero + t), s=f"0{cell(t)}", name=name, n=n, ms=round((zero + t) * 1e3), gps=cell(18 + t), week=cell(129618 + t)
        ) + "\n"
        for n, (t, name) in enumerate(zip(SECONDS, NAMES, strict=True), 1)
    )  # fmt: skip


@pytest.mark.parametrize(
    ("text", "zero"),
    [
        (lines("{t} {name}"), 0),
        (lines("{name},{t}"), 0),
        (lines("{n},{t},{name}"), 0),
        (lines("{n} {name} {t}"), 0),
        (lines("471{n}\t{t}\t{name}"), 0),
        (lines("{t} {name}", comma=True), 0),
        (lines('"{t}","{name}"', comma=True), 0),
        ("Zeit;Bild\n" + lines("{t};{name}", comma=True), 0),
        ("Flight 3\n\nNr;Bild;Zeit\n" + lines("{n};{name};{t}", comma=True) + ";;\n", 0),
        ("id,lat,time [ms],file\n" + lines("{n},47.{n},{ms},{name}"), 0),
        ("name TimeUS\n" + lines("{name} {ms}000"), 0),
        ("time,name\ns,-\n" + lines("{t},{name}"), 0),
        (("Zeit\tBild\r\n" + lines("{t}\t{name}")).encode("utf-16"), 0),
        (lines("{ms},{name}", NOON), NOON),
        (lines("{n},{name},{ms}000000", NOON), NOON),
        (lines("{t};{name}", NOON, comma=True), NOON),
        (lines("1 780 315 2{s};{name}", comma=True), NOON),
        (lines("{name};1.780.315.2{s}", comma=True), NOON),
        ("SourceFile,SubSecDateTimeOriginal\n" + lines("{name},2026:06:01 14:00:{s}+02:00"), NOON),
        (lines("{name} 2026:06:01 12:00:{s}"), NOON),
        (lines("2026/06/01 12:00:{s} {name}"), NOON),
        ("% program : RTKLIB\n%  GPST  name\n" + lines("2026/06/01 12:00:{gps} {name}"), NOON),
        ("%  GPST  name\n" + lines("2421 {week} {name}"), NOON),
        ("date,time,name\n" + lines("2026-06-01,12:00:{s},{name}"), NOON),
        (lines("01.06.2026 12:00:{s};{name}", comma=True), NOON),
        (lines("1 Jun 2026 12:00:{s} PM,{name}"), NOON),
    ],
)
def test_a_file_of_times_as_people_save_it_gives_the_same_photos(text, zero, export):
    assert export(text, zero) == (list(SECONDS), NAMES)


@pytest.mark.parametrize(
    ("text", "zero"),
    [
        (lines("{t}"), 0),
        ("1,25\n1,9\n2,5\n", 0),
        (lines("{n} {t}"), 0),
        (lines("{n}\t{week}\t[2421]\t12,N\t-3,E"), NOON),
    ],
)
def test_with_no_names_the_photos_are_numbered(text, zero, export):
    assert export(text, zero) == (list(SECONDS), ["1", "2", "3"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,25\n2,50\n", "two columns, or have a decimal comma"),
        ("1,25,a.jpg\n1,90,b.jpg\n", "more than one of its numbers could be the time"),
        ("1 1.25 47.1\n2 1.9 47.2\n", "more than one of its numbers could be the time"),
        ("06/01/2026 12:00:01,a.jpg\n", "the day or the month first"),
        ("12:00:01.25 a.jpg\n", "has no date"),
        ("1.78032E+09,a.jpg\n", "a spreadsheet has rounded"),
        ("time,name\n#VALUE!,a.jpg\n1.9,b.jpg\n", "line 2"),
        ("n/a,a.jpg\n1.9,b.jpg\n", "line 1"),
        ("1250 a.jpg\n", "it runs from 0.0 to 3.0 s"),
        (f"{NOON}\n", "the run has no UTC"),
    ],
)
def test_what_is_ambiguous_gets_a_message(text, words, export):
    assert words in export(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_label_stays_text(encoding, export):
    text = "1 Br\xfccke 7, Nord.jpg\n1.2 =1+1\n1.4 -2.jpg\n1.6 @a\n"
    assert export(text.encode(encoding))[1] == ["Br\xfccke 7, Nord.jpg", "'=1+1", "'-2.jpg", "'@a"]
