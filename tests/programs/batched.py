"""`jqn.batched` on two devices, or under Ctrl-C. It prints a report as JSON."""

import json
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from jqn._solve.chunks import program


def fit(target):
    return jqn.bfgs.run(lambda x: jnp.cosh(x - target), 0.0).x


def on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    targets = np.linspace(-2, 2, 101, dtype=np.float32)
    error = np.abs(jqn.batched(fit, workers=2)(targets) - targets).max()
    shardings = [made.compiled.output_shardings[0] for made in program._compiled._entries.values()]
    return {"error": float(error), "devices": sorted(d.id for s in shardings for d in s.device_set)}


def interrupted():
    """Send SIGINT while a chunk is blocked. The interrupt must not wait for that chunk."""
    # A background job inherits an ignored SIGINT, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    released = threading.Event()

    def host(rows):
        if rows.max() >= 30:
            threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
            released.wait(60)
        return 2 * rows

    def stuck(row):
        return jax.pure_callback(host, row, row, vmap_method="expand_dims")

    try:
        jqn.batched(stuck, batch_size=10, workers=1)(np.arange(40, dtype=np.float32))
    except jqn.Interrupted as error:
        return {"done": error.done, "partial": error.partial.tolist()}
    finally:
        released.set()


print(json.dumps({"devices": on_two_devices, "interrupt": interrupted}[sys.argv[1]]()))
