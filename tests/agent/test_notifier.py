from threading import Event

import pytest

from betawatch import ModelError
from betawatch_adapters.notifications.services import conceal
from betawatch_agent.alerts.notifications import Notifier
from betawatch_agent.cli.commands.check import describe_routes
from betawatch_agent.site.settings import load_site
from tests.alert_rig import AlertRig, make_site
from tests.receivers import TOKEN, Mailbox, Webhook
from tests.rig import BAR, RISK, wait_for


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("betawatch_agent.alerts.notifications.FIRST_RETRY", 0.02)


def route(name, receiver):
    key = "webhook" if isinstance(receiver, Webhook) else "url"
    return f'[routes.{name}]\n{key} = "{receiver.url}"\n'


def trouble(store, name):
    return wait_for(lambda: store.notifications.backlogs()[name].trouble)


def test_a_webhook_that_was_down_gets_everything_in_order_and_its_url_stays_secret(
    store, caplog, tmp_path
):
    rig = AlertRig(store, RISK + route("scada", hook := Webhook()))
    rig.assess(0.09)
    rig.acknowledge()
    rig.assess(0.05)
    with Notifier(rig.site.routes, store):
        assert trouble(store, "scada") == "the server could not be reached."
        with hook:
            wait_for(lambda: not store.notifications.backlogs())
    assert hook.events == ["fired", "acknowledged", "cleared"]
    assert hook.messages[0]["assessment"]["pf"]["mean"] == 0.09
    assert caplog.text.count("will be tried again") == 1
    assert TOKEN not in caplog.text
    assert not any(TOKEN.encode() in each.read_bytes() for each in tmp_path.glob("betawatch.db*"))


def test_a_route_that_hangs_delays_no_other(store):
    released = Event()
    with Webhook(lambda _: released.wait() and 200) as stuck, Webhook() as sound:
        rig = AlertRig(store, RISK + route("stuck", stuck) + route("sound", sound))
        with Notifier(rig.site.routes, store) as notifier:
            rig.assess(0.09)
            rig.assess(0.05)
            notifier.wake()
            wait_for(lambda: sound.events == ["fired", "cleared"])
            assert store.notifications.backlogs()["stuck"] == (2, None)
            released.set()


@pytest.mark.parametrize("status", [302, 400])
def test_a_message_that_is_not_accepted_is_kept_and_holds_up_no_other_alert(store, status):
    with Webhook(lambda message: status if message["alert"] == "risk" else 200) as hook:
        rig = AlertRig(store, RISK + route("scada", hook))
        rig.assess(0.09, channels={"S": {"fault": "silent"}})
        with Notifier(rig.site.routes, store):
            wait_for(lambda: hook.messages)
    assert store.notifications.backlogs() == {
        "scada": (1, f"the server answered with HTTP status {status}.")
    }


def test_an_email_arrives_once_the_server_is_up_and_a_users_text_stays_text(store):
    instruction = r'instruction = "<b>Brücke</b> & more\r\nBcc: other@example.org"' + "\n"
    rig = AlertRig(store, RISK + instruction + route("duty", mailbox := Mailbox()))
    rig.assess(0.09)
    with Notifier(rig.site.routes, store):
        assert "Connection error" in trouble(store, "duty")
        with mailbox:
            wait_for(lambda: not store.notifications.backlogs())
    [mail] = mailbox.messages
    assert (mail["Subject"], mail["Bcc"]) == ("CRITICAL: bar, risk", None)
    assert "What to do: <b>Brücke</b> & more" in mail.get_body("plain").get_content()
    assert mail.get_content_type() == "text/plain"


def test_a_services_complaint_is_passed_on_without_any_part_of_the_url():
    url = "mailtos://agent:p%40ssW0rd@mail.example.org"
    assert conceal(url, "Login failed for agent:p@ssW0rd (535)") == "Login failed for … (535)"


def test_what_waits_for_a_removed_route_is_dropped_with_a_warning(store, caplog):
    AlertRig(store, RISK + route("old", Webhook())).assess(0.09)
    with Notifier({}, store):
        assert store.notifications.backlogs() == {}
    assert "old is removed, with 1 unsent" in caplog.text


def test_notify_tries_every_route_and_reads_urls_from_files_and_the_environment(
    write_site, betawatch, tmp_path, monkeypatch
):
    with Webhook() as hook, Mailbox() as mailbox:
        monkeypatch.setenv("HOOK", hook.url)
        (tmp_path / "mail.txt").write_text(mailbox.url + "\n")
        secrets = '[routes]\nscada.webhook = { env = "HOOK" }\nduty.url = { file = "mail.txt" }\n'
        site = write_site(BAR + secrets + route("dead", Webhook()))
        assert load_site(site).routes["duty"].url.reveal() == mailbox.url
        result = betawatch("notify", site, "--test", status=1)
        assert betawatch("notify", site, "--test", "--route", "scada").stdout == "scada: sent.\n"
    assert sorted(result.stdout.splitlines()) == [
        "dead: FAILED: the server could not be reached.",
        "duty: sent.",
        "scada: sent.",
    ]
    assert (hook.events, len(mailbox.messages)) == (["test", "test"], 1)


def test_check_says_who_hears_of_what_and_what_nobody_hears_of():
    site = make_site(RISK + route("duty", Mailbox()) + 'severity = "critical"\nafter = "1h"')
    first, second = describe_routes(site)
    assert first.startswith("Route:  duty (E-Mail) hears of all alerts, if critical, once")
    assert "No route hears of bar/model:S, bar/sensor:S" in second


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (f'url = "nosuch://{TOKEN}"', "Apprise does not know"),
        (f'webhook = "ftp://{TOKEN}"', "a webhook should look like"),
        ('webhook = { env = "BETAWATCH_UNSET" }', "the environment variable BETAWATCH_UNSET is"),
        ('url = { file = "missing.txt" }', "missing.txt: No such file"),
    ],
)
def test_an_unusable_route_is_refused_without_quoting_its_url(keys, message):
    with pytest.raises(ModelError, match=f"routes.duty: {message}") as caught:
        list(describe_routes(make_site(f"[routes.duty]\n{keys}")))
    assert TOKEN not in str(caught.value)


def test_a_message_is_not_sent_again_and_again_while_the_store_is_full(store, caplog):
    rig, database = (
        AlertRig(store, RISK + route("scada", hook := Webhook())),
        store.outbox._database,
    )
    rig.assess(0.09)
    database.execute("pragma query_only = true")
    with hook, Notifier(rig.site.routes, store):
        wait_for(lambda: "will be tried again" in caplog.text)
        database.execute("pragma query_only = false")
        wait_for(lambda: not store.notifications.backlogs())
    assert hook.events == ["fired"]
