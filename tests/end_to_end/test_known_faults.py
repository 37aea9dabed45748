"""Faults that other agents and libraries have had, and that no other test looks for."""

import pytest

import betawatch as bw
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.settings import load_site
from tests.alert_rig import AlertRig, make_site
from tests.rig import BAR, RISK, wait_for


def test_overlapping_sources_qos_2_and_oversize_messages_count_once_and_stall_nothing(
    write_site, mosquitto, connect, store
):
    def asset(name, topic):
        source = f'source = {{ topic = "{topic}", format = "number" }}'
        return BAR.replace("bar", name).replace('samples = "S"', f'samples = "S", {source}')

    mosquitto.restart("max_inflight_messages 2")
    tables = f'[web]\nenabled = false\n[mqtt]\nurl = "{mosquitto.url}"'
    site = write_site(tables + asset("bar", "plant/+/S") + asset("twin", "plant/a/+"))
    with Supervisor(load_site(site)):
        (client := connect(mosquitto.port)).wait_for_status("online")
        client.send(*[b"1" * (MAX_BYTES + 1)] * 3)
        client.publish("plant/a/S", "38")
        client._client.publish("plant/a/S", "39", qos=2).wait_for_publish(60)
        client.publish("plant/a/S", "40")
        for name in ("bar", "twin"):

            def stored(name=name):
                return [x.values["S"] for batch in store.readings.batches(name) for x in batch]

            wait_for(lambda: 40 in stored())
            assert stored() == [38, 39, 40]
    assert store.rejected.count() == 3


def test_an_all_clear_that_was_not_sent_before_a_restart_is_sent_after_it(
    write_site, mosquitto, connect, store
):
    desk = AlertRig(store, RISK)
    desk.assess(0.09)
    desk.assess(0.05)
    client = connect(mosquitto.port)
    site = write_site(f'[web]\nenabled = false\n[mqtt]\nurl = "{mosquitto.url}"{BAR}{RISK}')
    with Supervisor(load_site(site)):
        assert client.alert("clear")["id"] == desk.alert().id
    assert '"firing"' in client.heard("/alerts/risk")[0]


def test_a_reading_is_never_left_out_for_being_a_surprise():
    model = make_site("").assets["bar"]
    usual = [30.0, 40.0] * 5
    calm, storm = (bw.assess(model, {"S": values}) for values in (usual, [*usual, 75.0]))
    assert storm.readings == 11
    assert storm.pf.mean > 1.2 * calm.pf.mean


@pytest.mark.parametrize(
    ("table", "place"),
    [
        ('[assets.bar.analysis]\nreliability = "form"\nsamples = 1000', "samples"),
        ('[assets.bar.analysis]\nupdating = "univariate"\nlevel = 3', "level"),
        (RISK.replace("0.06", '"NAN"'), "clear"),
        (RISK.replace("0.08", "true"), "above"),
    ],
)
def test_an_option_that_would_be_ignored_or_a_number_that_is_none_is_refused(table, place):
    with pytest.raises(bw.ModelError, match=rf"\.{place}: "):
        make_site(table)
