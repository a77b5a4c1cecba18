import base64
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_reliability as pmr


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attrs for tag, attrs in self.tags if tag == name]


def test_the_page_is_in_order_and_self_contained(by_subset, tmp_path):
    page = Page(pmr.report(by_subset, str(tmp_path / "r.html")))
    pf = f"pf = {float(by_subset['estimate']['pf']):.3g}"
    parts = ["Every check passed", pf, "Result", "Checks", "level_ess", "Plots", "seed", "pytensor"]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert len(page.all("img")) == 2
    for _, attrs in page.tags:
        assert "href" not in attrs
        if "src" in attrs:
            image = base64.b64decode(attrs["src"].removeprefix("data:image/png;base64,"))
            assert image.startswith(b"\x89PNG")
    assert plt.get_fignums() == []


def test_a_shortfall_leads_the_page(unseen, tmp_path):
    page = Page(pmr.report(unseen, tmp_path / "r.html"))
    assert page.all("header") == [{"class": "fail"}]
    top = page.text[: page.text.index("Result")]
    assert "Do not rely" in top
    assert "pf is below" in top
    assert pmr.summary(unseen).attrs["warnings"][0] in top


def test_users_names_stay_text(tmp_path):
    limit_state, load, label = "<script>g", 'a<b> & "c" $x^$', "<img src=x>"
    with pm.Model(coords={"part": [label, "other"]}) as model:
        g = pm.Deterministic(limit_state, 4 - pm.Normal(load, dims="part").sum())
    dt = pmr.sensitivity(
        pmr.estimate(g, model=model, random_seed=0, progressbar=False), model=model
    )
    page = Page(pmr.report(dt, tmp_path / "r.html"))
    assert page.all("script") == page.all("b") == []
    assert all(image["src"].startswith("data:") for image in page.all("img"))
    assert limit_state in page.text
    assert load in page.text
    assert "<script>" not in pmr.summary(dt)._repr_html_()


def test_a_path_that_cannot_be_written_is_named(unseen, tmp_path):
    for path in (tmp_path / "missing" / "r.html", tmp_path):
        with pytest.raises(pmr.ReliabilityError, match="cannot be written"):
            pmr.report(unseen, path)


@pytest.mark.parametrize("approach", ["random_set", "double_loop"])
@pytest.mark.parametrize(("shift", "ends"), [(0, "0 to 0"), (3, "1 to 1"), (1.5, "0 to 1")])
def test_bounds_of_exactly_0_and_1_are_reported_as_sound(tmp_path, approach, shift, ends):
    with pm.Model():
        dt = pmr.bounds(pmr.Interval("a", 1, 2) - shift, approach, random_seed=0, progressbar=False)
    text = Page(pmr.report(dt, tmp_path / "r.html")).text
    assert "Every check passed" in text
    assert f"pf ranges from {ends}." in text


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_certain_failure_and_impossible_failure_are_reported(run, tmp_path, method):
    certain = run(lambda x, y: x - 100, method)
    assert "pf = 1," in Page(pmr.report(certain, tmp_path / "a.html")).text
    impossible = run(lambda x, y: pm.math.maximum(1, 3 - x), method)
    assert "No failure was found" in Page(pmr.report(impossible, tmp_path / "b.html")).text
