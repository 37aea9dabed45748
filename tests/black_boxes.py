"""A bar whose limit state is a black box, and whose β is known in closed form."""

import math
import sys
import tomllib

from betawatch_agent.site.settings import Asset

PYTHON = '{ python = "bar.py:margin", vectorised = true }'
MARGIN = "def margin(R, S):\n    return R - S\n"
COMMAND = f'{{ command = ["{sys.executable}", "-S", "bar.py"] }}'
PROGRAM = """\
import csv, sys
for point in csv.DictReader(sys.stdin):
    print(float(point["R"]) - float(point["S"]))
"""


def site_text(limit_state=PYTHON, analysis=""):
    return f"""
[assets.bar]
limit_state = {limit_state}
[assets.bar.parameters]
mu_R = {{ distribution = "normal", mean = 50, std = 3 }}
mu_S = {{ distribution = "normal", mean = 35, std = 2 }}
[assets.bar.variables]
R = {{ distribution = "normal", mean = "mu_R", std = 5 }}
S = {{ distribution = "normal", mean = "mu_S", std = 7 }}
[assets.bar.channels]
S = {{ samples = "S" }}
[assets.bar.analysis]
{analysis}
"""


def bar(folder, limit_state=PYTHON, source=None, analysis='reliability = "form"'):
    """Return the model of a site file in ``folder``, with ``source`` as bar.py beside it."""
    folder.mkdir(exist_ok=True)
    if source is not None:
        (folder / "bar.py").write_text(source)
    table = tomllib.loads(site_text(limit_state, analysis))["assets"]["bar"]
    return Asset.model_validate(table, context={"path": folder / "site.toml"}).compiled


def exact_beta(mu_R, mu_S):
    return (mu_R - mu_S) / math.hypot(5, 7)


def exact_mean_pf(loads):
    """Update the normal prior of mu_S by the readings, and integrate over both parameters."""
    variance = 1 / (1 / 2**2 + len(loads) / 7**2)
    mean = variance * (35 / 2**2 + sum(loads) / 7**2)
    beta = (50 - mean) / math.sqrt(3**2 + variance + 5**2 + 7**2)
    return math.erfc(beta / math.sqrt(2)) / 2
