import json
import re
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

from playwright.sync_api import expect

from tests.rig import BAR, RISK, unused_port, wait_for

HOSTILE = '<img src=x onerror="throw 1"></script>'
CRACK = 'crack = { detects = "1 / (1 + exp(35 - mu_S))" }\n'


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(204)
        self.end_headers()


def test_an_alert_reaches_the_open_page_and_the_webhook_through_a_kill(
    web_site, start_agent, connect, page
):
    hook = unused_port()
    route = f'[routes.control]\nwebhook = "http://127.0.0.1:{hook}/"\n'
    site, broker, web = web_site(BAR + RISK + 'instruction = "Close the bridge."\n' + route)
    agent = start_agent(site, until="The dashboard is at")
    page.goto(f"{web.address}/assets/bar")
    expect(page.locator("#heading")).to_contain_text("Normal")

    connect(broker).send([{"values": {"S": 62}}] * 3)
    card = page.get_by_role("article").filter(has_text="Close the bridge.")
    expect(card).to_contain_text("Not acknowledged")
    expect(card).to_contain_text(re.compile(r"mu_S is \S+, up from the 34.9 expected"))
    expect(page).to_have_title(re.compile(r"^\(\d\) bar"))
    fired = card.get_attribute("id")
    card.get_by_role("button", name="Acknowledge").press("Enter")
    expect(card).to_contain_text("Acknowledged by dashboard")
    expect(card).to_be_focused()
    expect(page.locator("#undelivered")).to_contain_text("control")

    agent.kill()
    expect(page.get_by_text("No contact with the agent")).to_be_visible()
    start_agent(site)
    expect(page.get_by_text("No contact with the agent")).to_be_hidden()
    page.reload()
    expect(card).to_contain_text("Acknowledged by dashboard")
    assert card.get_attribute("id") == fired

    with HTTPServer(("127.0.0.1", hook), Webhook) as server:
        server.heard = []
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            first = wait_for(lambda: [each for each in server.heard if each["alert"] == "risk"])[0]
        finally:
            server.shutdown()
    assert (f"alert-{first['id']}", first["state"]) == (fired, "firing")


def test_a_double_click_acknowledges_one_alert_and_the_page_follows_the_command_line(
    serve, page, betawatch
):
    web = serve(BAR + RISK + RISK.replace("risk", "rust"))
    web.overload()
    page.goto(f"{web.address}/alerts")
    cards = page.get_by_role("article").filter(has_text="Critical")
    cards.first.get_by_role("button", name="Acknowledge").click()
    expect(cards.last).to_contain_text("Acknowledged by dashboard")
    page.mouse.down(click_count=2)  # The other alert's button is there now.
    page.mouse.up(click_count=2)
    betawatch("acknowledge", "site.toml", "rust", "--by", "night shift")
    expect(cards.filter(has_text="rust")).to_contain_text("Acknowledged by night shift")


def test_an_inspection_is_previewed_saved_and_retracted(serve, page):
    web = serve(BAR + CRACK + RISK.replace("0.08", "0.065"))
    page.goto(f"{web.address}/assets/bar/inspection")
    value, save = page.get_by_label("Value of S"), page.get_by_role("button", name="Save")
    value.fill("7,5")
    value.press("Enter")
    expect(page.locator("output")).to_contain_text('"7,5" is not a number')

    value.fill("70")
    page.get_by_label("Kind of reading of S").select_option("Above")
    page.get_by_label("crack").select_option("Found")
    value.press("Enter")
    expect(page.locator("#effect")).to_contain_text("passes the threshold of risk")
    previewed = float(page.locator("#effect td b").first.inner_text())
    assert web.get("/api/assets/bar/readings").json() == []
    value.fill("70.0")
    expect(save).to_be_hidden()  # What was previewed is no longer what is in the form.
    value.press("Enter")
    save.dblclick()
    expect(page.get_by_text("Saved.", exact=True)).to_be_visible()
    assert abs(web.asset(readings=2)["assessment"]["pf"]["mean"] / previewed - 1) < 0.02

    page.get_by_role("link", name="readings", exact=True).click()
    row = page.get_by_role("listitem").filter(has_text="above 70")
    row.get_by_text("Retract…").click()
    row.get_by_label("Why it is wrong").fill(HOSTILE)
    row.get_by_role("button", name="Retract").click()
    expect(row).to_contain_text(f"“{HOSTILE}”")
    assert sum(each["retracted"] for each in web.get("/api/assets/bar/readings").json()) == 1


def test_a_half_written_note_survives_updates_and_stays_text(serve, page):
    gauges = "".join(f'gauge_{number} = {{ samples = "S" }}\n' for number in range(9))
    web = serve(BAR + gauges + RISK + f"instruction = '{HOSTILE}'")
    web.overload()
    page.goto(f"{web.address}/assets/bar")
    card = page.get_by_role("article").filter(has_text=HOSTILE)
    card.get_by_text("Shelve…").click()
    card.get_by_label("Reason").fill(HOSTILE)
    web.post("/api/assets/bar/readings", json={"values": {"S": 60}})
    expect(page.locator("#figures")).to_contain_text("4 readings")
    expect(page.locator("#sensor-S .point")).to_have_count(4)
    page.keyboard.press("Enter")
    expect(card).to_contain_text(re.compile(f"Shelved.*“{re.escape(HOSTILE)}”", re.DOTALL))
    for path in ("/", "/alerts", "/assets/bar", "/assets/bar/readings?channel=S"):
        page.goto(web.address + path)
        expect(page.locator("#connection")).to_have_text("Live")
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
