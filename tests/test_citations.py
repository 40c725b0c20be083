"""Each work that the source or the manual cites is in the bibliography, under the same year."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
CITATION = re.compile(
    r"([A-Z][a-zäéö]+)(?:'s| et al\.| and others)?(?: \(|,? (?=\d{4}[),]))((?:19|20)\d\d)[),]"
)
NOT_METHODS = {("Ito", "2008")}  # a palette


def test_every_citation_is_in_the_bibliography():
    listed = (ROOT / "docs" / "formulas.md").read_text("utf-8").partition("## References")[2]
    entries = re.findall(r"([^\n;()]*)\((\d{4})\)", listed)
    sources = [path for name in ("designs", "optvb") for path in (ROOT / name).rglob("*.py")]
    cited = {
        (name, year): path.name
        for path in [*sources, *(ROOT / "docs").glob("*.md"), ROOT / "README.md"]
        for name, year in CITATION.findall(" ".join(path.read_text("utf-8").split()))
    }
    assert len(cited) > 30
    unlisted = {
        (name, year): where
        for (name, year), where in cited.items()
        if not any(name in authors and year == when for authors, when in entries)
    }
    assert unlisted.keys() <= NOT_METHODS, str(unlisted)
