"""A caster's password, under generated names, against everything that is written or said."""

import json
import string

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusiond import config
from fusiond.cli import main
from fusiond.storage import recorder
from fusiond.storage.recording import Recording
from fusiond_drivers.gnss.caster import Caster
from fusiond_tools.cli import main as fusionctl
from fusiond_tools.service import ports
from fusiond_tools.service import settings as service
from test_recording import STORED

SECRET = "s3cret"
MARKS = st.text(string.punctuation + " a1", max_size=4)
USERS = st.from_regex(r"[a-z.+]{1,6}(@example\.org)?", fullmatch=True)
PASSWORDS = st.builds(f"{{}}{SECRET}{{}}{SECRET}{{}}".format, MARKS, MARKS, MARKS)
URLS = st.builds("ntrip://{}:{}@caster.invalid:2101/BASE".format, USERS, PASSWORDS)


def record(url, folder, inputs=(("imu", b"x", 1),)):
    made = recorder.Recorder(config.parse({"gnss": {"corrections": url}}), folder, {})
    for each in inputs:
        made.add(*each)
    made.close()
    return next(folder.glob("*.mcap"))


@given(URLS)
def test_a_recording_keeps_all_of_the_url_but_its_password(tmp_path_factory, url):
    file = record(url, tmp_path_factory.mktemp("box"))
    kept, given = Caster.parse(Recording([file]).config.gnss.corrections), Caster.parse(url)
    assert SECRET.encode() not in file.read_bytes()
    assert (kept.user, kept.host, kept.port, kept.mount) == (given.user, "caster.invalid", 2101, "BASE")


@given(URLS)
def test_an_installed_configuration_has_no_password(tmp_path_factory, url):
    path = tmp_path_factory.mktemp("install") / "c.yaml"
    path.write_text(json.dumps({"imu": {"port": "/dev/ttyS7"}, "gnss": {"port": "/dev/ttyS8", "corrections": url}}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ports, "_properties", lambda _: {})
        adapted = service.adapt(path)
    assert SECRET not in adapted.text + str(adapted.remarks) + str(adapted.allowances)


@given(URLS)
@settings(max_examples=2)
def test_the_report_of_a_recording_that_holds_a_password_does_not(tmp_path_factory, url):
    folder, stored = tmp_path_factory.mktemp("old"), Recording([STORED / "recording-1.mcap"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recorder, "shareable", lambda settings: settings)  # as the first releases, for some user names
        patch.setattr(recorder, "CLOSE_S", 20)
        file = record(url, folder, stored.inputs())
    assert SECRET.encode() in file.read_bytes()
    assert fusionctl(["report", str(file), "--out", str(folder / "r.html")]) == 0
    assert SECRET not in (folder / "r.html").read_text()


@pytest.mark.parametrize(
    "form",
    [
        "gnss: {{corrections: {}}}",
        "gnss:\n  corrections: {}/more?",
        "gnss:\n  corrections: x{}",
        "gnss:\n  corrections: '{}",
        "gnss:\n  corrections:{}",
        "gnss:\n  corections: {}",
        "gnss:\n  port: {}",
        "gnss:\n  latency: {}",
        "gnss: {}",
        "platform: {}",
        "publish:\n  endpoint: {}",
        "publish:\n  allowed_keys: [{}]",
        "{}",
    ],
)
def test_check_never_repeats_a_password_wherever_it_was_put(form, tmp_path, capsys):
    @given(URLS)
    def check(url):
        (tmp_path / "c.yaml").write_text(form.format(url))
        main(["check", "--config", str(tmp_path / "c.yaml")])
        said = "".join(capsys.readouterr())
        assert "c.yaml" in said or "fusiond:" in said
        assert SECRET not in said

    check()
