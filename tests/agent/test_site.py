import re

import pytest

from betawatch import BetawatchError
from betawatch_agent.site.settings import load_site
from tests.rig import BAR, RISK


def test_paths_are_relative_to_the_site_file(write_site, tmp_path):
    assert load_site(write_site(BAR)).store.path == tmp_path / "betawatch.db"
    site = load_site(write_site('[store]\npath = "data/a.db"' + BAR))
    assert site.store.path == tmp_path / "data/a.db"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_site_file_may_come_from_notepad(write_site, encoding):
    path = write_site(BAR + RISK)
    clean = load_site(path).model_dump()
    path.write_bytes((BAR + RISK).replace("\n", "\r\n").encode(encoding))
    assert load_site(path).model_dump() == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "assets: this key is required"),
        ("[assets]", "assets: add at least one"),
        ("[assets", "not valid TOML"),
        ("[mqt]" + BAR, 'mqt: unknown key. Did you mean "mqtt"?'),
        (BAR + "[assets.bar.alert.a]", 'assets.bar.alert: unknown key. Did you mean "alerts"?'),
        (BAR + RISK.replace("pf.mean", "pf.maen"), 'risk.metric: "pf.maen" is not in the assess'),
        (BAR + RISK.replace("pf.mean", "pf.q99"), "Add that quantile to analysis.quantiles"),
        (BAR + RISK.replace("risk", '"a/b"'), "alerts.a/b: this name is part of an MQTT topic"),
        (BAR.replace("bar", '"north span"'), "north span: this name is part of an MQTT topic"),
        (BAR.replace("S = { samples", "time = { samples"), "channels.time: "),
        ('[mqtt]\nurl = "mqtt://127.0.0.1"\n[broker]' + BAR, "[mqtt] names another"),
        ('[web]\nlisten = "8080"' + BAR, "web.listen: should look like"),
        ('[store]\npath = ""' + BAR, "store.path: "),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named_with_its_file_and_place(write_site, text, message):
    with pytest.raises(BetawatchError, match=f"site.toml: .*{re.escape(message)}"):
        load_site(write_site(text))
