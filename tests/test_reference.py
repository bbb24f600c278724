"""The manual's reference tables list what the code has, and its links lead somewhere.

The columns of the output tables are compared in `compat/test_released_interface.py`, which runs the commands.
"""

import inspect
import re
from operator import attrgetter

import pytest
import yaml
from manual import ROOT, first_cells

import koopcast
import koopcast.extend
import koopcast.operators
from koopcast.cli.main import COMMANDS

CONF = ROOT / "src/koopcast/conf"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def keys_in_the_config():
    main = yaml.safe_load((CONF / "config.yaml").read_text())
    groups = [name for choice in main.pop("defaults")[1:] for name in choice if "hydra" not in name]
    del main["hydra"]
    keys = {f"{key}.{inner}" for key, value in main.items() if isinstance(value, dict) for inner in value}
    keys |= {key for key, value in main.items() if not isinstance(value, dict)} | set(groups) - {"data", "pretraining"}
    for group in set(groups) - {"experiment", "logger"}:  # a logger's keys are Lightning's
        for file in (CONF / group).glob("*.yaml"):
            keys |= {f"{group}.{key}" for key in yaml.safe_load(file.read_text()).keys() - {"defaults", "_target_"}}
    return keys


def test_the_tables_of_keys_are_complete():
    documented = {*first_cells("configuration.md", "Keys"), *first_cells("jobs.md", "Keys")}
    documented |= {f"pretraining.{key}" for key in first_cells("pretrained.md", "Settings")}
    assert documented == keys_in_the_config()


def test_the_table_of_commands_is_complete():
    assert set(first_cells("configuration.md", "Commands")) == set(COMMANDS)


def test_the_python_reference_is_complete():
    documented = dict(re.match(r"([\w.]+)(?:\((.*)\))?", name).groups() for name in first_cells("python.md"))
    public = {*koopcast.__all__}
    public |= {f"{module}.{name}" for module in ("operators", "extend") for name in getattr(koopcast, module).__all__}
    for owner in ("Forecaster", "Forecast", "Job"):
        public |= {f"{owner}.{name}" for name in vars(getattr(koopcast, owner)) if not name.startswith("_")}
    # Most members of `LoadData` are internal. Its docstring names the public attributes.
    attributes = re.findall(r"(?m)^(\w+) : ", inspect.getdoc(koopcast.LoadData))
    assert documented.keys() == public | {f"LoadData.{name}" for name in (*attributes, "to_frame")}
    for name, arguments in documented.items():
        if arguments is not None:
            parameters = inspect.signature(attrgetter(name)(koopcast)).parameters
            assert arguments == ", ".join(key for key in parameters if key != "self"), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w\- ]", "", one.lower()).replace(" ", "-") for one in headings], link
