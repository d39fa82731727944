"""Results and models as text and as pages."""

import math
from html.parser import HTMLParser

import pandas as pd
import pytest
from support import AWKWARD_NAME

import ghostsens as gs
from ghostsens.output.numbers import with_error


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(full, tmp_path):
    full.report(tmp_path / "r.html")
    page = Tags((tmp_path / "r.html").read_text(encoding="utf-8"))
    for html in (page, Tags(full._repr_html_())):
        assert AWKWARD_NAME in html.text
        assert "script" not in dict(html.tags)
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) >= 3
    assert all(source.startswith("data:") for source in images)
    assert full.run["command"] in page.text
    full.save(tmp_path / "r.csv")
    assert pd.read_csv(tmp_path / "r.csv").observable[0] == "'" + AWKWARD_NAME


def test_a_model_shows_as_tables():
    text = Tags(gs.load("stochastic_focusing")._repr_html_()).text
    assert "kr/(S + K)" in text
    assert "290" in text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-38333.3, 214, "-38330 ± 210"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (1.6271e10, 1.9e8, "(1.627 ± 0.019)e10"),
        (math.nan, math.nan, "n/a"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
