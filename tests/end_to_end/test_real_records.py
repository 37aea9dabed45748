import csv
import json
from itertools import islice

import numpy as np
from scipy import stats

from benchmarks import real_records
from benchmarks.brute_force import lognormal
from tests.rig import beta_gap, public_file


def test_tamar_gives_a_yearly_pf_from_daily_maxima(betawatch, write_site):
    file = public_file("data/tamar_traffic.csv")
    got = json.loads(betawatch("assess", write_site(real_records.TAMAR), file, "--json").stdout)

    days, loads = np.array(list(csv.reader(file.read_text().splitlines()))[1:2409], float).T
    days = np.floor(days + 1e-3)
    first, *whole = (loads[days == day].max() for day in np.unique(days))
    mean, std = (x.reshape(-1, 1) for x in np.mgrid[3:11:80j, 2:7:80j])
    scale, capacity = std * 6**0.5 / np.pi, np.linspace(15, 55, 200)
    day = stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    weights = np.exp(day.logpdf(whole).sum(axis=1, keepdims=True)) * day.sf(first)
    weights *= stats.norm(8, 4).pdf(mean) * lognormal(1.5, 1).pdf(std)
    pf = np.average(1 - day.cdf(capacity) ** 365, 1, lognormal(32, 3).pdf(capacity))
    assert (got["quality"], got["reference_period"], got["readings"]) == ("ok", "1y", 2408)
    assert beta_gap(got["pf"]["mean"], np.average(pf, weights=weights[:, 0])) <= 0.01


def test_the_blocked_laser_raises_sensor_alerts_and_no_other(betawatch, write_site):
    site, file = write_site(real_records.OPENLAB), public_file("data/openlab_load_test.txt")
    lines = betawatch("backtest", site, file, "--every", "5min").stdout.splitlines()
    fired = {line.split()[4] for line in lines if " fired " in line}
    assert fired == {"sensor:laser:", "sensor:force:"}


def test_a_crack_fails_within_its_forecast_range():
    first, survivor = real_records.outlooks(public_file("data/alloy_a_cracks.csv"), step=20)
    assert first.holds
    assert first.latest < real_records.END < survivor.earliest


def test_a_crack_whose_pf_rises_steeply_keeps_its_forecast_date():
    _, steep = islice(real_records.outlooks(public_file("data/alloy_a_cracks.csv")), 2)
    assert steep.holds
