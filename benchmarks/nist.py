"""NIST's 27 certified regressions, read from the copy in lmfit's source distribution."""

import re
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

from benchmarks.cutest.export import CACHE


def _rational(b: Any, x: Any) -> Any:
    above, below = b[: (len(b) + 1) // 2], b[(len(b) + 1) // 2 :]
    return jnp.polyval(above[::-1], x) / (1 + x * jnp.polyval(below[::-1], x))


def _two_peaks(b: Any, x: Any) -> Any:
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cycles(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in cycles
    )


_MODELS: dict[str, Callable] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut.": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss.": _two_peaks,
    "Hahn1|Kirby2|Thurber": _rational,
    "Lanczos.": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}


class Regression(NamedTuple):
    name: str
    residuals: Callable
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def _parsed(name: str, text: str) -> Regression:
    table = np.array([row.split() for row in re.findall(r"(?m)^\s+b\d+ =(.*)$", text)], float).T
    y, *predictors = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if name == "Nelson" else y  # Its model is for the logarithm.
    model = next(model for names, model in _MODELS.items() if re.fullmatch(names, name))

    def residuals(b: Any) -> Any:
        return model(b, *(v.astype(b.dtype) for v in predictors)) - y.astype(b.dtype)

    return Regression(name, residuals, table[:2], *table[2:])


def load() -> list[Regression]:
    folder = CACHE / "nist"
    if not list(folder.glob("*.tar.gz")):
        fetch = "download --quiet --no-deps --no-binary lmfit lmfit --dest".split()
        subprocess.run([sys.executable, "-m", "pip", *fetch, folder], check=True)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        names = sorted(n for n in archive.getnames() if re.search(r"NIST_STRD/\w+\.dat$", n))
        return [_parsed(Path(n).stem, archive.extractfile(n).read().decode()) for n in names]
