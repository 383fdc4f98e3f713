"""Records made without rtdjax. Few lengths are used, so that tests share compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import rtdjax
from tests.reference import oracle

TEXTBOOK_TIME = np.array([0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14])
TEXTBOOK_OUTLET = np.array([0, 0.6, 1.4, 5, 8, 10, 8, 6, 4, 3, 2.2, 1.5, 0.6, 0])
CASES = Path(__file__).parent / "cases"
TIME = np.arange(200) * 0.25


def textbook():
    return rtdjax.Record(TEXTBOOK_TIME, TEXTBOOK_OUTLET)


def gamma_pulse(time=TIME, tau=10.0, n=3.0, gain=50.0):
    return gain * stats.gamma.pdf(time, n, scale=tau / n)


def noise(seed, count, deviation, lag_one=0.0):
    shocks = np.random.default_rng(seed).normal(0, deviation * np.sqrt(1 - lag_one**2), count + 200)
    return lfilter([1], [1, -lag_one], shocks)[200:]


def noisy_pulse(seed=0, deviation=0.03, lag_one=0.0):
    return rtdjax.Record(TIME, gamma_pulse() + noise(seed, len(TIME), deviation, lag_one))


def patel(number, deviation=0.0, seed=0):
    dt, truth = oracle.PATEL_SETS[number]
    inlet = oracle.binary_inlet(np.random.default_rng(seed))
    outlet = oracle.chest(inlet, truth, dt) + noise(seed, len(inlet), deviation)
    return rtdjax.Record(np.arange(len(inlet)) * dt, outlet, inlet, "zero"), dict(
        zip(oracle.CHEST_NAMES, truth, strict=True)
    )


def write_csv(path, **columns):
    np.savetxt(
        path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments=""
    )
    return path


def values(result, *names):
    return [result.values[name] for name in names]


def filling_tank(swing, samples=250):
    """A pipe of volume 12 into a tank of about 30, in small steps of the volume balance itself."""
    rng, time, parts = np.random.default_rng(0), np.arange(float(samples)), 200
    flow, inlet = (
        np.repeat(rng.uniform(0.6, 1.4, samples), 20)[:samples],
        oracle.binary_inlet(rng, samples, 10, 30),
    )
    volume = 30 * (1 + swing * np.sin(time / 25))
    fine = np.arange((samples - 1) * parts + 1) / parts
    inflow, held = flow[fine[:-1].astype(int)], np.interp(fine, time, volume)
    passed = np.append(0, np.cumsum(inflow)) / parts
    entered = np.interp((passed[1:] + passed[:-1]) / 2 - 12, passed, fine)
    amounts = [inlet[0] * held[0]]
    for step, feed in enumerate(inlet[entered.astype(int)]):
        outflow = inflow[step] / parts - (held[step + 1] - held[step])
        left = amounts[-1] * (1 - outflow / 2 / held[step]) + inflow[step] / parts * feed
        amounts.append(left / (1 + outflow / 2 / held[step + 1]))
    truth = {"delay": 12 / flow[:-1].mean(), "tau": volume[:-1].mean() / flow[:-1].mean()}
    return rtdjax.Record(time, (amounts / held)[::parts], inlet, "zero", flow, volume), truth


def recirculating_chest(inlet, parameters, recirculation):
    """Patel's eq 1.1 for a held inlet, as a sum of gamma distributions, one for each pass."""
    (bypass_delay, delay, bypass_tau, tau, bypass), time = parameters, np.arange(len(inlet))
    passes = np.arange(1, len(inlet) // delay + 2)[:, None]
    weights = (1 - recirculation) * recirculation ** (passes - 1)
    step = np.sum(weights * stats.gamma.cdf(time - passes * delay, passes, scale=tau), axis=0)
    mixed = inlet[0] + np.convolve(np.diff(inlet, prepend=inlet[0]), step)[: len(inlet)]
    return bypass * oracle.delayed_tank(inlet, bypass_delay, bypass_tau) + (1 - bypass) * mixed


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
