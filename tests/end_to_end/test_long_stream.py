"""Six unknown means with normal priors, for which the posterior of β is normal and known."""

import numpy as np
from scipy.special import ndtr, ndtri

from tests.rig import beta_gap

LOADS = [f"x{index}" for index in range(6)]
CAPACITY, PRIOR_MEAN, PRIOR_STD, STD = 75, 10, 1, 2
MODEL = f'[assets.sum]\nlimit_state = "{CAPACITY} - {" - ".join(LOADS)}"\n' + "".join(
    f'parameters.mu_{x} = {{ distribution = "normal", mean = {PRIOR_MEAN}, std = {PRIOR_STD} }}\n'
    f'variables.{x} = {{ distribution = "normal", mean = "mu_{x}", std = {STD} }}\n'
    f'channels.{x} = {{ samples = "{x}" }}\n'
    for x in LOADS
)


def exact(values):
    variance = 1 / (1 / PRIOR_STD**2 + len(values) / STD**2)
    means = variance * (PRIOR_MEAN / PRIOR_STD**2 + values.sum(axis=0) / STD**2)
    mean, std = (CAPACITY - means.sum()) / (STD * 6**0.5), variance**0.5 / STD
    return {"mean": ndtr(-mean / np.hypot(1, std)), "q95": ndtr(-mean + std * ndtri(0.95))}


def test_the_answer_stays_exact_to_a_million_readings_with_a_kill_at_each_stage(
    mosquitto, connect, start_agent, write_site
):
    site = write_site(f'[mqtt]\nurl = "{mosquitto.url}"\n{MODEL}')
    values = np.random.default_rng(1).normal(10.4, STD, (166_667, 6)).round(3)
    rows = [{"id": i, "values": dict(zip(LOADS, v, strict=True))} for i, v in enumerate(values)]
    client, sent = connect(mosquitto.port), 0
    for count in (1, 100, 10_000, len(rows)):
        agent = start_agent(site)
        batches = [rows[at : min(at + 5000, count)] for at in range(sent, count, 5000)]
        client.send(*reversed(batches), to="sum/readings")
        pf, sent = client.assessment(6 * count, "sum")["pf"], count
        for key, expected in exact(values[:count]).items():
            assert beta_gap(pf[key], expected) <= 0.01, (count, key)
        agent.kill()
