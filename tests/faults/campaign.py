"""Faults, injected one after another under load. Each method returns once the workers are well."""

import random
import shutil
import signal
import time
from collections import Counter

import redis

from tests.faults.load import Load
from tests.faults.verifier import verify, wait_until_drained
from tests.faults.workers import STEPS, Worker
from tests.support.servers import wait_for

SETTINGS = """
checkpoint_interval_s = 1
[kafka]
session_timeout_s = 3
[monitors.thermal]
silence_after_s = 5
lateness_s = 300
"""


class Campaign:
    """`kafka` may be None if no fault touches the broker."""

    def __init__(self, cluster, kafka, redis_server, monitors, seed=0):
        cluster.configure(SETTINGS)
        self.cluster, self.kafka, self.redis, self.monitors = cluster, kafka, redis_server, monitors
        self.rng, self.seed = random.Random(seed), seed
        self.client = redis.from_url(redis_server.url)
        self.workers, self.faults = [], Counter()

    def run(self, faults, report=lambda *_: None):
        """Each fault is a method's name and its arguments. Gives the verifier's findings."""
        with Load(self.cluster, self.monitors, self.seed) as load:
            self._start()
            self._settle()
            for name, *arguments in faults:
                time.sleep(self.rng.uniform(0, 1))
                began = time.monotonic()
                getattr(self, name)(*arguments)
                self._settle()
                self.faults[name] += 1
                report(name, arguments, time.monotonic() - began)
        wait_until_drained(self.cluster, self.monitors)
        assert [worker.stop() for worker in self.workers] == [0] * len(self.workers)
        at_least_once = self.cluster.env.get("KALMON_GUARANTEE") == "at-least-once"
        return verify(self.cluster, load.sent, at_least_once)

    def kill(self, step=None):
        """kill -9, at a step of the commit order or at any moment."""
        victim = self.workers.pop(self.rng.randrange(len(self.workers)))
        if step == "partition claimed":
            victim.stop(signal.SIGKILL)
            victim = Worker(self.cluster, self.monitors, trap=step)
            victim.wait_for_trap()
        elif step:
            victim.signal_at(step, signal.SIGKILL)
        assert victim.stop(signal.SIGKILL) == -signal.SIGKILL
        self._start()

    def scale(self, count):
        while len(self.workers) < count:
            self._start()
        while len(self.workers) > count:
            assert self.workers.pop(0).stop() == 0

    def pause(self, step):
        """Freeze a worker until another has its partitions, then let it go on."""
        sleeper = self.workers[0]
        sleeper.signal_at(step, signal.SIGSTOP)
        self.workers[0] = Worker(self.cluster, self.monitors)
        self._settle()
        sleeper.send(signal.SIGCONT)
        self.workers.append(sleeper)
        self._settle()
        assert self.workers.pop(0).stop() == 0

    def redis_restart(self, away_s=0):
        """It comes back from its last snapshot, if any."""
        self.redis.stop(signal.SIGKILL)
        self._expect("Redis", away_s)
        self.redis.start()

    def redis_unreachable(self, away_s):
        """It accepts connections and answers nothing."""
        self.redis.process.send_signal(signal.SIGSTOP)
        self._expect("Redis", away_s)
        self.redis.process.send_signal(signal.SIGCONT)

    def redis_full(self):
        self.client.config_set("maxmemory", 1)
        self._expect("OutOfMemory", 0)
        self.client.config_set("maxmemory", 0)

    def redis_rollback(self, kill):
        """To a snapshot of a few checkpoints ago; with `kill`, no worker remembers better."""
        self.client.save()
        dump = self.redis.log.with_name("dump.rdb")
        shutil.copy(dump, dump.with_suffix(".old"))
        saved = self._serials()
        wait_for(
            lambda: any(now >= saved[key] + 3 for key, now in self._serials().items()),
            what="checkpoints to lose",
        )
        self._behind_the_workers_backs(kill, lambda: self._restore(dump))

    def redis_emptied(self, kill):
        self._behind_the_workers_backs(kill, self.client.flushall)

    def broker_restart(self, away_s=0):
        self.kafka.stop(self.rng.choice([signal.SIGKILL, signal.SIGTERM]))
        self._expect("Kafka does not answer", away_s)
        self.kafka.start()

    def _serials(self):
        """By partition, a number that rises with each checkpoint."""
        keys = self.client.keys(f"{{{self.cluster.prefix}.*:checkpoint")
        return Counter({key: int(self.client.hget(key, "serial") or 0) for key in keys})

    def _restore(self, dump):
        self.redis.stop(signal.SIGKILL)
        dump.with_suffix(".old").rename(dump)
        self.redis.start()

    def _behind_the_workers_backs(self, kill, act):
        count = len(self.workers)
        while kill and self.workers:
            self.workers.pop().stop(signal.SIGKILL)
        # After a write that failed, a worker writes everything again without finding the loss.
        signs = ("Redis has lost", "Redis takes the checkpoint")
        losses = self._count(signs)
        act()
        if not kill:
            wait_for(lambda: self._count(signs) > losses, 90, "a worker to notice")
        self.scale(count)

    def _count(self, signs):
        return sum(worker.output().count(words) for worker in self.workers for words in signs)

    def _expect(self, complaint, away_s):
        """While a server is away, /readyz must say so, and /healthz must not ask for a restart."""
        until = time.monotonic() + away_s
        wait_for(lambda: any(complaint in w.get("/readyz")[1] for w in self.workers), 90, complaint)
        time.sleep(max(0, until - time.monotonic()))
        assert 503 in {worker.get("/readyz")[0] for worker in self.workers}
        assert {worker.get("/healthz")[0] for worker in self.workers} == {200}

    def _start(self):
        self.workers.append(Worker(self.cluster, self.monitors))

    def _settle(self):
        def settled():
            # A worker is still ready in the moment before it learns that another has left.
            pages = (worker.get("/metrics")[1] for worker in self.workers)
            owned = sum(page.count("kalmon_checkpoint_age_seconds{") for page in pages)
            everything = len(self.monitors) * self.cluster.settings.kafka.partitions
            return owned == everything and all(worker.ready() for worker in self.workers)

        wait_for(settled, 300, "the workers")


KILLS = [("kill",), *(("kill", step) for step in STEPS)]
