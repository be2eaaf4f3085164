"""The code in the manual and in the docstrings runs, and every public name is documented."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jqn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    with jax.enable_x64(False):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, page.name, "exec"), namespace)


def public_objects():
    for name in jqn.__all__:
        value = getattr(jqn, name)
        yield value
        if inspect.ismodule(value):
            yield from (getattr(value, inner) for inner in value.__all__)
    yield from (jqn.uncertainty.Uncertainty.propagate, jqn.uncertainty.Profile.interval)


def test_docstrings_exist_and_their_examples_hold():
    runner = doctest.DocTestRunner()
    for value in [jqn, *public_objects()]:
        assert value.__doc__, value
        names = {"jnp": jnp, "jqn": jqn, "optax": optax}
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, names, str(value), None, 0))
    assert runner.tries > 20
    assert runner.failures == 0


def test_every_option_and_status_is_in_the_manual():
    page = (ROOT / "docs" / "options.md").read_text()
    for name in [*jqn.Options.__annotations__, *jqn.Status.__members__]:
        assert f"`{name}`" in page
