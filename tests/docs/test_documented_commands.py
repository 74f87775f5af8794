"""Each command in an `sh` block is run. Those that need a server or a user's file are parsed."""

import re
import shlex
import shutil

import pytest
import typer.main

from gridparley.cli import COMMANDS, build_app
from tests.support.environment import ROOT
from tests.support.small_street import invoke

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOR_A_SERVER = ("field-pilot.md", "deployment.md")  # tests/deploy runs what it can of these


def commands(page, language):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    text = "".join(block for name, block in blocks if re.fullmatch(language, name))
    lines = re.findall(r"^(?:\$ |sudo -u \w+ )?gridparley (.*)", text.replace("\\\n", ""), re.M)
    return [shlex.split(line, comments=True) for line in lines if line.split()[0] in COMMANDS]


RUNNABLE = [page for page in PAGES if page.name not in FOR_A_SERVER and commands(page, "sh")]


@pytest.mark.slow
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_a_pages_commands_run_in_turn(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for words in commands(page, "sh"):
        ending = invoke(*words)
        assert ending.exit_code == 0, (words, ending.output, ending.exception)


def test_every_documented_flag_exists_and_each_help_has_an_example():
    known = typer.main.get_command(build_app()).commands
    examples = [re.search(r"Example: gridparley (.*)", known[name].help) for name in COMMANDS]
    assert [example[1].split()[0] for example in examples] == list(COMMANDS)
    documented = [words for page in PAGES for words in commands(page, r"\w*")]
    for name, *words in documented + [shlex.split(example[1]) for example in examples]:
        flags = {flag for option in known[name].params for flag in option.opts}
        assert {word for word in words if word.startswith("--")} - {"--help"} <= flags, name
        assert all((ROOT / word.split(":")[0]).exists() for word in words if "examples/" in word)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, (path, anchor)


def test_the_readme_lists_every_page_and_the_architecture_names_real_files():
    readme, architecture = PAGES[0].read_text(), (ROOT / "docs" / "architecture.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    paths = re.findall(r"`(\w+/[\w/.]*)`", architecture)
    assert len(paths) > 20 and [path for path in paths if not (ROOT / path).exists()] == []
