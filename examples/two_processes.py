"""Solve one batch of games across several processes.

With no arguments, this starts two copies of itself on loopback. On a cluster, run it once on every
host, with --coordinator, --processes and --index, or with --cluster under Slurm or Open MPI.
"""

import argparse
import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nmjax as nm


def duopoly_total(cap: Array) -> Array:
    players = [nm.Player(lambda x, cap, i=i: x[i] * (i - 9 + sum(x)), lower=0.0) for i in range(2)]
    game = nm.Game(players, shared_ineq=lambda x, cap: sum(x) - cap)
    solution = nm.solve(game, [0.0, 0.0], cap, solver=nm.InteriorPoint())
    return jnp.where(solution.success, sum(solution.x), jnp.nan)


def work(games: int) -> None:
    """Solve this process's share, and print a summary of it."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("games",))
    sharding = jax.NamedSharding(mesh, jax.P("games"))
    all_caps = np.linspace(2, 8, games * jax.device_count(), dtype=np.float32)
    caps = jax.make_array_from_callback(all_caps.shape, sharding, lambda share: all_caps[share])

    totals = nm.shard_batch(duopoly_total, mesh)(caps)

    # Without a cap the firms make 17/3 together.
    errors = [
        np.abs(shard.data - np.minimum(all_caps[shard.index], 17 / 3))
        for shard in totals.addressable_shards
    ]
    summary = {"games": int(np.size(errors)), "error": float(np.max(errors))}
    print(json.dumps({"process": jax.process_index(), **summary}))


def main(small: bool = False) -> dict:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", address, "--processes", "2"]
    command += ["--games", "16" if small else "4096"]
    workers = [
        subprocess.Popen([*command, "--index", str(index)], stdout=subprocess.PIPE, text=True)
        for index in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise RuntimeError("A worker failed; its message is above.")
    shares = [json.loads(output[output.index("{") : output.index("}") + 1]) for output in outputs]
    print(*shares, sep="\n")
    return {"shares": shares}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    parser.add_argument("--processes", type=int, help="how many processes there are")
    parser.add_argument("--index", type=int, help="which of them this is")
    parser.add_argument("--cluster", action="store_true", help="take those from the scheduler")
    parser.add_argument("--games", type=int, default=4096, help="games for each device")
    options = parser.parse_args()
    if options.coordinator or options.cluster:
        on_loopback = (options.coordinator or "").startswith("127.")
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.index,
            coordinator_bind_address=options.coordinator if on_loopback else None,
        )
        work(options.games)
    else:
        main()
