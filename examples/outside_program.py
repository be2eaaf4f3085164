"""Fit the constants of a simulator that runs as a program of its own, by ask and tell.

The solve is saved after each evaluation, so an interrupted fit resumes where it stopped.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jqn

# This could be any executable. It reads a cooling rate and a room temperature, simulates a cup of
# tea, and prints the squared misfit to a few readings, with its gradient.
SIMULATOR = """
import json, sys
rate, room = json.loads(sys.argv[1])
readings = {5: 72.4, 10: 58.9, 20: 41.7, 40: 26.9}
tea, by_rate, by_room, misfit, grad = 90.0, 0.0, 0.0, 0.0, [0.0, 0.0]
for tick in range(1, 4001):
    by_rate += 0.01 * (room - tea - rate * by_rate)
    by_room += 0.01 * rate * (1 - by_room)
    tea += 0.01 * rate * (room - tea)
    if tick / 100 in readings:
        error = tea - readings[tick / 100]
        misfit += error**2
        grad = [grad[0] + 2 * error * by_rate, grad[1] + 2 * error * by_room]
print(json.dumps([misfit, grad]))
"""


def simulate(x: np.ndarray) -> list:
    command = [sys.executable, "-S", "-c", SIMULATOR, json.dumps(x.tolist())]
    return json.loads(subprocess.check_output(command))


def main(checkpoint: Path) -> jqn.Result:
    solver = jqn.lbfgsb.solver(None, bounds=(0.0, np.array([1.0, 40.0])))
    solve = solver.start(np.array([0.1, 10.0]))
    if checkpoint.exists():
        solve = jqn.load(checkpoint, like=solve)
    while not solve.done:
        solve = solver.tell(solve, *simulate(solver.ask(solve)))
        jqn.save(checkpoint, solve)
    return solver.result(solve)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(main(Path(folder) / "tea.npz"))
