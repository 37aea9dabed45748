"""The yearly highest water levels at The Battery, New York, against an imaginary wall.

The agent is that of the wheel, installed outside the checkout.
"""

import csv
import json
import subprocess

from tests.rig import beta_gap, program, public_file, unused_port

# Mean Pf and its 50, 75, 90 and 95% quantiles after so many years, by quadrature.
EXACT = {
    10: [2.871e-3, 1.244e-3, 3.271e-3, 7.183e-3, 1.105e-2],
    85: [7.826e-4, 6.359e-4, 1.001e-3, 1.483e-3, 1.866e-3],
    86: [1.426e-3, 1.196e-3, 1.816e-3, 2.610e-3, 3.224e-3],
    94: [1.075e-3, 9.033e-4, 1.368e-3, 1.964e-3, 2.426e-3],
}
SANDY = 86


def test_the_alert_is_clear_until_hurricane_sandy(
    installed, mosquitto, connect, start_agent, tmp_path
):
    _, *years = csv.reader(public_file("data/battery_sea_level.csv").read_text().splitlines())
    messages = [json.dumps({"time": time, "values": {"level": float(x)}}) for time, x in years]
    publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-q", "1"]
    publish += ["-t", "betawatch/assets/wall/readings", "-l"]
    installed.run("init", site := tmp_path / "site.toml", "--example", "flood-wall")
    tables = f'[mqtt]\nurl = "{mosquitto.url}"\n[web]\nlisten = "127.0.0.1:{unused_port()}"\n'
    site.write_text(tables + site.read_text())
    start_agent(site, command=installed.command, PYTHONPATH="")
    client = connect(mosquitto.port)

    for count, exact in EXACT.items():
        # Each round sends the record from 1927 again, as a logger that lost its place would.
        subprocess.run(publish, input="\n".join(messages[:count]), text=True, check=True)
        pf = client.assessment(count, "wall")["pf"]
        for key, expected in zip(["mean", "q50", "q75", "q90", "q95"], exact, strict=True):
            assert beta_gap(pf[key], expected) <= 0.01, (count, key)
        if count == SANDY - 1:
            client.alert("clear", "overtopping")
        elif count >= SANDY:
            assert client.alert("firing", "overtopping")["severity"] == "critical"
