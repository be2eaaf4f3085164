"""Choose which variants of the tests to run.

Every variant of a test compiles anew, so a test marked `sampled` runs only some of them. A number,
the turn, says which. It comes from the commit, so that different commits run different variants.
"""

import collections
import itertools
import subprocess


def turn_of_commit(folder):
    """The first four hexadecimal digits of the commit's hash, or 0 if git cannot tell it."""
    try:
        found = subprocess.run(
            ["git", "rev-parse", "HEAD"], cwd=folder, capture_output=True, text=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return 0
    return int(found.stdout[:4], 16)


def sample(items, turn):
    """The test items that run on this turn, in their given order.

    The marker `sampled(*parameters)` names the parameters whose values make the variants. The
    values of the test's other parameters make its cases. If it has several cases, each runs in one
    variant. If it has one case, every third variant runs, or as many as the marker's `one_in` says.
    Successive cases, and successive one-case tests of a file, start at successive variants.
    """
    tests = collections.defaultdict(lambda: collections.defaultdict(list))
    kept = set()
    for item in items:
        mark = item.get_closest_marker("sampled")
        if mark and hasattr(item, "callspec"):
            case = tuple(id(v) for name, v in item.callspec.params.items() if name not in mark.args)
            tests[item.function, mark.kwargs.get("one_in", 3)][case].append(item)
        else:
            kept.add(item)
    starts = collections.defaultdict(lambda: itertools.count(turn))
    for (test, one_in), cases in tests.items():
        if len(cases) == 1:
            (variants,) = cases.values()
            first = next(starts[test.__module__]) % min(one_in, len(variants))
            kept.update(variants[first::one_in])
        else:
            for position, variants in enumerate(cases.values(), turn):
                kept.add(variants[position % len(variants)])
    return [item for item in items if item in kept]
