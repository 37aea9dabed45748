"""Uses every topic and route of a running agent, and lists the fields of what comes back."""

import json
import re
from datetime import UTC, datetime, timedelta

import requests

from tests.receivers import Webhook
from tests.rig import BAR, RISK, unused_port, wait_for

SITE = """
[agent]
name = "gateway"
[mqtt]
url = "{broker}"
[web]
listen = "127.0.0.1:{port}"
[routes.duty]
webhook = "{webhook}"
[alerting]
operate_over_mqtt = true
disk.below_mb = 1e12
"""
MORE = """
[assets.bar.alerts.spike]
channel = "S"
above = 44
[assets.annex]
limit_state = "R - 30"
variables.R = { distribution = "normal", mean = 50, std = 5 }
"""
BY = {"by": "duty engineer"}
PAGES = ["", "fleet", "alerts", "assets/bar", "assets/bar/readings", "assets/bar/inspection"]
QUERIES = ["", "/history?since=2020-01-01T00:00:00Z&count=5", "/events?count=50"]
QUERIES += ["/readings?channel=S&before=99&count=5"]
# Values that a subscriber acts on, and that this conversation settles.
WORDS = {"asset", "alert", "state", "severity", "metric", "kind", "event", "status", "by"}


def fields(value, path=""):
    """Return the path of each field, with its JSON type unless it is null."""
    if isinstance(value, dict):
        return {path}.union(*(fields(each, f"{path}.{key}") for key, each in value.items()))
    if isinstance(value, list):
        return {path, f"{path}: list"}.union(*(fields(each, f"{path}[]") for each in value))
    kinds = {bool: "boolean", str: "text", int: "number", float: "number"}
    return {path} if value is None else {path, f"{path}: {kinds[type(value)]}"}


def hold(folder, start_agent, broker, connect):
    """Return ``{subject: [fact, ...]}``. A later version may add facts."""
    port, site = unused_port(), folder / "site.toml"
    with Webhook() as hook:
        tables = SITE.format(broker=broker.url, port=port, webhook=hook.url)
        site.write_text(tables + BAR + RISK + MORE)
        client = connect(broker.port)
        agent = start_agent(site, BETAWATCH_SHARD="1/1")
        found = _over_mqtt(client)
        (notification, *_) = wait_for(lambda: [x for x in hook.messages if x["alert"] == "risk"])
        found["webhook"] = {x for x in fields(notification) if not x.startswith(".assessment.")}
        found |= _over_http(f"http://127.0.0.1:{port}", client)
        assert agent.stop() == 0
    client.wait_for_status("offline")
    topics = {each.topic for each in client.messages}
    found["topics"] = {each for each in topics if not each.endswith(("/call", "/answer"))}
    late = connect(broker.port)
    late.publish("betawatch/agents/test/end", "end")  # It comes after all that is retained.
    wait_for(lambda: late.heard("/test/end"))
    found["retained topics"] = {each.topic for each in late.messages if each.retain}
    return {subject: sorted(facts - {""}) for subject, facts in found.items()}


def _alert(message):
    return fields(message) | {f".{key} = {message[key]}" for key in WORDS}


def _alerts_in(content):
    if isinstance(content, list):
        return set().union(*map(_alerts_in, content))
    if "alerts" in content:
        return _alerts_in(content["alerts"])
    return {f"{content['alert']} of {content['asset']} is {content['status']}"}


def _over_mqtt(client):
    client.wait_for_status("online")
    client.assessment(0), client.assessment(0, "annex")
    found = {"alert armed": _alert(client.alert("clear"))}
    first = {"id": "a", "time": "2025-01-01T00:00:00Z", "values": {"S": 45}}
    client.send([first, *({"id": n, "values": {"S": 45 + n}} for n in range(9))])
    client.send({"values": {"S": {"above": 30}}})
    client.send("47.5", to="bar/readings/S")
    client.assessment(12)
    client.send({"retract": {"id": "a"}, "reason": "loose"} | BY, to="bar/corrections")
    found["assessment"] = fields(client.assessment(11))
    until = {"until": (datetime.now(UTC) + timedelta(hours=8)).isoformat()}
    # The agent's own alerts are published and operated under the first asset's name.
    for name in ("risk", "spike", "agent:disk"):
        found[f"{name} fired"] = _alert(client.alert("firing", name))
        for action, payload in [("acknowledge", {}), ("shelve", until), ("unshelve", {})]:
            client.send(payload | BY | {"note": "seen"}, to=f"bar/alerts/{name}/{action}")
            message = client.latest(f"/bar/alerts/{name}", event=f"{action}d")
            found[f"{name} {action}d"] = _alert(message)
    found["heartbeat"] = fields(client.latest("agents/gateway/heartbeat"))
    found["roster"] = fields(client.latest("agents/gateway/roster"))
    return found


def _over_http(address, client):
    found, web = {}, requests.Session()
    web.trust_env = False

    def ask(path, body=None, *, called=None):
        method = "GET" if body is None else "POST"
        answer = web.request(method, f"{address}/{path}", json=body, timeout=60)
        kind = answer.headers.get("content-type", "").partition(";")[0]
        content = answer.json() if kind == "application/json" and answer.content else None
        facts = {f"status {answer.status_code}"} | ({kind} if answer.content else set())
        # An assessment's own fields are pinned once, over MQTT.
        facts |= {x for x in fields(content) if ".assessment." not in x}
        found[f"{method} /{called or path}"] = facts
        return answer

    bar = "api/assets/bar"
    for path in [*PAGES, "healthz", "api/assets", "api/alerts", "api/assets/nothing"]:
        ask(path)
    latest = [ask(bar + query) for query in QUERIES][-1].json()[0]["id"]
    # A program finds the agent's own alerts among those of the first asset.
    for path in ("api/assets", "api/alerts", bar, f"{bar}/events"):
        content = web.get(f"{address}/{path}", timeout=60).json()
        found[f"alerts in /{path}"] = _alerts_in(content)
    ask(f"{bar}/readings/{latest}/retract", {"reason": "loose"} | BY, called=f"{bar}/…/retract")
    client.assessment(10)
    ask(f"{bar}/readings", {"id": "b", "time": "2025-01-02T00:00:00Z", "values": {"S": 46}})
    client.assessment(11)
    ask(f"{bar}/readings", {"values": {"T": 1}}, called=f"{bar}/readings, refused")
    for action, body in [("acknowledge", {}), ("shelve", {"for": "8h"}), ("unshelve", {})]:
        for name in ("risk", "agent:disk"):
            ask(f"{bar}/alerts/{name}/{action}", body | BY | {"note": "seen"})

    text = ask("metrics").text
    series = re.findall(r"^(betawatch_\S+) ", text, flags=re.M)
    found["metrics"] = {*series, *re.findall(r"^# TYPE (betawatch_.*)", text, flags=re.M)}
    paths = json.loads(web.get(f"{address}/openapi.json", timeout=60).text)["paths"]
    found["openapi.json"] = {f"{method} {path}" for path, each in paths.items() for method in each}
    return found
