import runpy
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_of_options_is_current():
    page = runpy.run_path(str(DOCS / "write_options.py"))["page"]()
    written = (DOCS / "reference" / "options.md").read_text()
    assert written == page, "Run: python docs/write_options.py"
