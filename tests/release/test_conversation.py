from tests.release import conversation
from tests.release.make import expected


def test_topics_payloads_routes_and_metrics_stay(tmp_path, start_agent, mosquitto, connect):
    now = conversation.hold(tmp_path, start_agent, mosquitto, connect)
    lost = {
        subject: sorted({*facts} - {*now[subject]})
        for subject, facts in expected("conversation").items()
    }
    assert {subject: facts for subject, facts in lost.items() if facts} == {}
