import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import rtdjax
from rtdjax.batches.cluster import run_tasks
from rtdjax.batches.packing import packed
from tests.batches.test_batch import pulses
from tests.records import TIME
from tests.reference import oracle
from tests.structure.test_structure import INLET, valve_record


def share_cache():

    rtdjax.use_cache()


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_also_when_a_worker_is_lost():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        client.register_worker_callbacks(share_cache)
        victims = list(client.run(os.getpid).values())[:1]

        def kill(done, doing):
            while victims:
                os.kill(victims.pop(), 9)

        # Each job runs here first, so that the workers find its programs compiled.
        records = pulses(24)
        here = rtdjax.fit_many("tanks", records, diagnose=True)
        there = rtdjax.fit_many(
            "tanks", records, diagnose=True, cluster=cluster.scheduler_address, progress=kill
        )
        assert not victims and there.to_dict() == here.to_dict()

        result = there[0]
        np.testing.assert_array_equal(
            *(rtdjax.bootstrap(result, 100, cluster=own).samples["n"] for own in (None, client))
        )

        record = valve_record(oracle.delayed_tank(INLET, 20.5, 40))
        here, there = (rtdjax.discover(record, size=2, keep=2, cluster=own) for own in (None, client))
        assert there.trade == here.trade and there.best.values == pytest.approx(here.best.values)

        class OwnTank(rtdjax.Element):
            tau: jax.Array = rtdjax.parameter("time")

            def transfer_function(self, s):
                return 1 / (1 + self.tau * s)

        record = rtdjax.Record(TIME, np.exp(-TIME / 7), input="pulse")
        for model in (OwnTank(), lambda t, tau=3.0: jnp.exp(-t / tau)):
            assert rtdjax.fit_many(model, [record], cluster=client).values["tau"] == pytest.approx(
                [7], rel=1e-5
            )


def test_no_worker_and_a_task_that_kills_them_get_a_message(monkeypatch):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        with monkeypatch.context() as patch, pytest.raises(rtdjax.InputError, match="no worker"):
            patch.setattr("rtdjax.batches.cluster._WAIT_FOR_WORKERS", 0.2)
            rtdjax.fit_many("tanks", pulses(1), cluster=client)
        cluster.scale(1)
        with pytest.raises(rtdjax.InputError, match="killed every worker"):
            list(run_tasks(os._exit, [(1,)], client))


@pytest.mark.quick
def test_a_users_class_reaches_another_process_with_its_fields(tmp_path):
    class Sorbing(rtdjax.Column):
        uptake: jax.Array = rtdjax.parameter("rate")

        def reaction(self, c, q):
            return -self.uptake * c

    (tmp_path / "task").write_bytes(packed(Sorbing(2.0, 10.0, 0.5)))
    code = (
        "import pickle, sys; m = pickle.load(open(sys.argv[1], 'rb')); print(*m.parameters, m.reaction(4, 0))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "task"], text=True)
    assert printed.split() == ["tau", "peclet", "uptake", "-2.0"]
