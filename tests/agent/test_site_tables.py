import re
import tomllib

import pytest
from jsonschema import Draft202012Validator

from betawatch import BetawatchError
from betawatch.surrogate.grid import Grid
from betawatch_agent.cli.commands.schema import json_schema
from betawatch_agent.site.settings import load_site
from tests.rig import BAR, RISK

MODEL = (BAR + RISK).replace("assets.bar", "models.bar")
SOLVED = MODEL.replace('"R - S"', '{ python = "bar.py:margin", timeout = 5 }')
FOLDER = '[[folders]]\npath = "in"\n'
A, B = '[assets.a]\nmodel = "bar"\n', '[assets.b]\nmodel = "bar"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, others=None):
        for name, content in {"site.toml": text, **(others or {})}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        return load_site(tmp_path / "site.toml")

    return write_and_load


def test_an_asset_of_a_model_is_as_if_written_out(load):
    written = load(BAR + RISK).assets["bar"]
    assets = load(MODEL + A + B).assets
    assert assets["a"] is assets["b"]
    assert assets["a"].model_dump(exclude={"model"}) == written.model_dump(exclude={"model"})


def test_an_assets_own_keys_change_it_alone(load):
    own = """parameters.mu_S.mean = 30
        variables.R = { distribution = "uniform", lower = 40, upper = 60 }
        alerts.risk.above = 0.2
        alerts.low = { metric = "beta.mean", below = 1 }"""
    a, b = load(MODEL + A + own + "\n" + B).assets.values()
    assert (a.parameters["mu_S"].mean, a.parameters["mu_S"].std) == (30, 2)
    assert (a.variables["R"].distribution, list(a.variables)) == ("uniform", ["R", "S"])
    assert (a.alerts["risk"].above, a.alerts["risk"].clear, len(a.alerts)) == (0.2, 0.06, 2)
    assert (b.parameters["mu_S"].mean, b.alerts["risk"].above, len(b.alerts)) == (35, 0.08, 1)


def test_a_source_takes_the_assets_name_and_the_grid_is_still_shared(load):
    source = 'source = { topic = "s/{asset}/+", format = "json", where = { id = "{asset}-1" } }'
    a, b = load(MODEL.replace('samples = "S"', f'samples = "S", {source}') + A + B).assets.values()
    assert [x.channels["S"].source.topic for x in (a, b)] == ["s/a/+", "s/b/+"]
    assert b.channels["S"].source.where == {"id": "b-1"}
    assert Grid(a.compiled).fingerprint == Grid(b.compiled).fingerprint


def test_paths_start_from_the_file_that_has_them(load, tmp_path):
    shared = """[store]\npath = "a.db"\n[[folders]]\npath = "in"\nasset = "a"
        [routes.duty]\nwebhook = { file = "hook" }
        [web.users.ann]\npassword = { file = "ann" }\n"""
    site = load(
        'include = ["parts/**/*.toml", "lib/bar.toml"]\n[[folders]]\npath = "in"\nasset = "b"',
        {
            "lib/bar.toml": SOLVED,
            "parts/shared.toml": shared,
            "parts/.#shared.toml": "an editor's lock",
            "parts/north/a.toml": f'include = ["../../lib/bar.toml"]\n{A}limit_state.timeout = 9',
            "parts/south/b.toml": B + 'limit_state = { python = "bar.py:margin" }',
        },
    )
    assert site.store.path == tmp_path / "parts/a.db"
    assert [each.path for each in site.folders] == [tmp_path / "in", tmp_path / "parts/in"]
    assert site.routes["duty"].webhook.file == tmp_path / "parts/hook"
    assert site.web.users["ann"].password.file == tmp_path / "parts/ann"
    a, b = (site.assets[name].limit_state.call for name in "ab")
    assert (a.path, a.timeout) == (tmp_path / "lib/bar.py", 9)
    assert (b.path, b.timeout) == (tmp_path / "parts/south/bar.py", 600)
    # They have one name and are not the same solver, so they must not share a grid.
    assert len({Grid(each.compiled).model_fingerprint for each in site.assets.values()}) == 2


@pytest.mark.parametrize(
    ("text", "other", "message"),
    [
        (A, MODEL.replace("std = 5", "sdt = 5"), "more.toml: models.bar.variables.R.sdt: unknown"),
        (A + B, MODEL.replace('"mu_S"', '"mu"'), "(For the asset a and 1 more.)"),
        (A + "parameters.mu_S.std = -1", MODEL, "site.toml: assets.a.parameters.mu_S"),
        (MODEL, A + "alerts.risk.abov = 1", "more.toml: assets.a.alerts.risk.abov: unknown key"),
        (MODEL, A.replace("bar", "baar"), 'more.toml: assets.a.model: "baar" is not a model. Did'),
        (A, MODEL.replace("limit", 'model = "b"\nlimit'), "models.bar.model: only an asset"),
        (A, "[models]\nbar = 1", "more.toml: models.bar: should be a table"),
        (BAR, BAR, "more.toml: assets.bar: "),
        ("[web]" + BAR, "[web]", "site.toml has this too"),
        (BAR, "[mqt]", 'more.toml: mqt: unknown key. Did you mean "mqtt"?'),
        (BAR, "[assets", "more.toml: this is not valid TOML"),
        (FOLDER + BAR, FOLDER + 'asset = "baar"', "more.toml: folders.0.asset: "),
        (BAR, '[routes.a]\nwebhook = "a"\nassets = ["b"]', "more.toml: routes.a.assets: "),
        (BAR, 'include = ["site.toml"]', "more.toml: include: these files include each other"),
        (BAR, 'include = ["gone/*.toml"]', "more.toml: include: no file matches"),
        (BAR, 'include = "a.toml"', "more.toml: include: should list files"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_is_told_once_with_the_file_that_has_it(load, text, other, message):
    with pytest.raises(BetawatchError, match=re.escape(message)) as caught:
        load('include = ["*.toml"]\n' + text, {"more.toml": other})
    assert len(str(caught.value).splitlines()) == 1


def test_the_schema_takes_includes_and_models():
    text = 'include = ["a.toml"]\n' + MODEL + A + "parameters.mu_S.mean = 30"
    Draft202012Validator(json_schema("site")).validate(tomllib.loads(text))


def test_check_describes_a_model_once(load, betawatch):
    load(MODEL + A + B + "parameters.mu_S.mean = 31.5")
    whole = betawatch("check", "site.toml").stdout
    assert (whole.count("Fails when"), "also serves b" in whole) == (1, True)
    assert "31.5" in betawatch("check", "site.toml", "--asset", "b").stdout


@pytest.mark.parametrize(
    ("host", "reach"), [("127.0.0.1", "this machine only"), ("0.0.0.0", "the network")]
)
def test_check_says_who_can_reach_the_embedded_broker(load, betawatch, host, reach):
    load(f'[broker]\nhost = "{host}"\npassword = "never shown"\n' + MODEL + A)
    assert f"for {reach}" in betawatch("check", "site.toml").stdout
