import pytest

from betawatch import ModelError
from betawatch_adapters.web.settings import WebSettings

USERS = """
users.viewer = { password = "only to löök" }
users.duty = { password = { file = "duty.txt" }, rights = "operate" }
"""
READINGS, ONE = "/api/assets/bar/readings", {"values": {"S": 35}}


@pytest.mark.parametrize("listen", ["0.0.0.0:8080", "[::]:8080", "gateway.example:8080"])
def test_an_address_beyond_loopback_needs_credentials(listen):
    with pytest.raises(ModelError, match=r"listen: .* needs credentials"):
        WebSettings(listen=listen)
    assert WebSettings(listen=listen, users={"duty": {"password": "long enough"}}).port == 8080


def test_a_link_follows_the_public_address():
    assert WebSettings(listen="[::1]:81").link("süd") == "http://[::1]:81/assets/s%C3%BCd"
    public = WebSettings(url="https://example.org/bridge/")
    assert public.link("bar") == "https://example.org/bridge/assets/bar"


def test_reading_and_operating_are_separate_rights(serve, tmp_path, caplog):
    (tmp_path / "duty.txt").write_text("night watch\n")
    web = serve(web=USERS)
    web.get("/healthz")
    for path in ("/", "/api/assets", "/metrics", "/openapi.json", "/static/live.js"):
        assert "Basic" in web.get(path, status=401).headers["WWW-Authenticate"]
    for login in [("duty", "wrong"), ("nobody", "night watch"), ("viewer", "")]:
        web.get("/", auth=login, status=401)
    web.get("/", headers={"Authorization": "Basic é"}, status=401)

    web.auth = ("duty", "night watch")
    web.overload()
    assert "Acknowledge</button>" in web.get("/alerts").text
    viewer = ("viewer", "only to löök".encode())
    assert "<button" not in web.get("/alerts", auth=viewer).text
    action = "/api/assets/bar/alerts/risk/acknowledge"
    web.post(action, json={}, auth=viewer, status=403)
    assert web.post(action, json={"by": "someone else"}).json()["by"] == "duty"
    assert "night watch" not in caplog.text


def test_an_empty_password_file_stops_the_agent(serve, tmp_path):
    (tmp_path / "duty.txt").write_text("\n")
    with pytest.raises(ModelError, match=r"web\.users\.duty\.password: .*8 characters"):
        serve(web=USERS)


def test_forged_hosts_and_other_sites_are_refused(serve):
    web = serve(web='url = "https://bridge.example"')
    for host in ("elsewhere.example", "localhost.elsewhere.example", "localhost:1@elsewhere", ""):
        web.get("/api/assets", headers={"Host": host}, status=400)
    for host in ("localhost:9000", "Bridge.example"):
        assert "frame-ancestors 'none'" in str(web.get("/", headers={"Host": host}).headers)
    for headers in (
        {"Origin": "https://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        web.post(READINGS, json=ONE, headers=headers, status=403)
    # What a form could send from a browser too old to name its site.
    web.post(READINGS, '{"values": {"S": 35}}', headers={"Content-Type": "text/plain"}, status=422)
    assert web.get(READINGS).json() == []
    for origin in (web.address, "https://bridge.example"):
        web.post(READINGS, json=ONE, headers={"Origin": origin})
