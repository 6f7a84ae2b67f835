"""The README's problem, saved as its comment says, with the commands that follow it."""

import re
from pathlib import Path

from khcli.config.compose import compose

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def test_the_example_saved_under_its_name_is_not_in_the_way_of_the_commands(khorder):
    text, name = re.search(r"```yaml\n(# (\w+)\.yaml.*?)```", README, re.DOTALL).groups()
    saved = Path(f"{name}.yaml")
    saved.write_text(text, encoding="utf-8")
    chosen = re.search(rf"khorder train (problem={name}\S*)", README)[1]
    assert compose([chosen]).problem["equation"] in text
    copied = khorder("example", name)
    assert copied.status == 0 and saved.read_text(encoding="utf-8") == text

    ranges = re.search(r"variables: \{(\w+: \[.*?\]), (.*)\}", text)
    saved.write_text(text.replace(ranges[0], f"variables: {{{ranges[2]}, {ranges[1]}}}"), "utf-8")
    assert "differs" in khorder("check", f"problem={name}").err
    assert "exists" in khorder("example", name).err
