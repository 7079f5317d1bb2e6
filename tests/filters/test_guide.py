import re
from pathlib import Path

from kalmon import filters

GUIDE = (Path(__file__).parents[2] / "docs" / "filters.md").read_text(encoding="utf-8")


def test_the_examples_run_and_their_assertions_hold():
    examples = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


def test_every_public_name_is_in_the_guide():
    assert [name for name in filters.__all__ if not re.search(rf"`{name}\b", GUIDE)] == []
