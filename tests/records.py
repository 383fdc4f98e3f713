"""Records made without rtdjax. Few lengths are used, so that tests share compiled programs."""

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import rtdjax
from tests.reference import oracle

TEXTBOOK_TIME = np.array([0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14])
TEXTBOOK_OUTLET = np.array([0, 0.6, 1.4, 5, 8, 10, 8, 6, 4, 3, 2.2, 1.5, 0.6, 0])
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
