"""What the manual's reference tables list."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def first_cells(page, heading=None):
    """The names in backticks in the first column of a page's tables, or of those under one of its headings."""
    text = (ROOT / "docs" / page).read_text()
    if heading:
        text = re.search(rf"(?ms)^(#+) {heading}\n(.*?)(?=^\1 |\Z)", text)[2]
    return [name for cell in re.findall(r"(?m)^\| (`.*?) \|", text) for name in re.findall("`(.*?)`", cell)]


def undocumented(file, columns):
    """The columns of an output table that neither its section nor its row in outputs.md names."""
    text = (ROOT / "docs/outputs.md").read_text()
    sections = [one for one in re.split(r"(?m)^#+ ", text) if file in one.partition("\n")[0].split(", ")]
    names = re.findall("`(.*?)`", " ".join([*sections, *re.findall(rf"(?m)^\| `{file}` .*", text)]))

    def family(name):
        return re.sub(r"\d[\d.-]*", "0", name)  # q0.1 stands for every quantile

    return [column for column in columns if family(column) not in map(family, names)]
