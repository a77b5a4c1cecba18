import base64
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import pymc_reliability as pmr
from models import oscillator
from pymc_reliability.reporting.repeat_section import repeating_call
from scripts import write_fixtures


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
    parts = ["probability that g", pf, "Every check passed", "The model", "Normal(mu=0, sigma=1)"]
    parts += ["How it fails", "Whether to trust it", "Do the Markov chains move?", "How to repeat"]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert len(page.all("img")) == 4
    for _, attrs in page.tags:
        assert "href" not in attrs
        if "src" in attrs:
            image = base64.b64decode(attrs["src"].removeprefix("data:image/png;base64,"))
            assert image.startswith(b"\x89PNG")
    assert plt.get_fignums() == []


def test_a_shortfall_leads_the_page(unseen, tmp_path):
    page = Page(pmr.report(unseen, tmp_path / "r.html"))
    assert page.all("header") == [{"class": "fail"}]
    top = page.text[: page.text.index("The answer")]
    assert "Do not rely" in top
    assert "pf < " in top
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
    assert f"pf ranges from {ends}" in text


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_certain_failure_and_impossible_failure_are_reported(run, tmp_path, method):
    certain = run(lambda x, y: x - 100, method)
    assert "pf = 1," in Page(pmr.report(certain, tmp_path / "a.html")).text
    impossible = run(lambda x, y: pm.math.maximum(1, 3 - x), method)
    assert "No failure was found" in Page(pmr.report(impossible, tmp_path / "b.html")).text


def test_it_names_what_drives_the_oscillator_and_the_values_at_failure(run, tmp_path):
    text = Page(pmr.report(run(oscillator.build_model()), tmp_path / "r.html")).text
    named = re.findall(r"(\w+) \(\d+% of the importance; ([\d.]+) at failure", text)
    # The design point has zeta_p = 0.0154 and Fs = 22.4, and failures lie a little beyond it.
    assert [name for name, _ in named[:2]] == ["zeta_p", "Fs"]
    assert [float(value) for _, value in named[:2]] == pytest.approx([0.015, 22], rel=0.07)
    assert "LogNormal(mean=0.05, cov=0.4)" in text and "Design points" in text


def test_it_says_how_probable_it_is_that_a_target_is_met(by_auto, tmp_path):
    def said(**target):
        text = Page(pmr.report(by_auto, tmp_path / "r.html", **target)).text
        return re.search(r"probability that it is met is (.*?%)", text)[1]

    quartile = float(by_auto["posterior"]["pf"].quantile(0.25))
    assert said(target=quartile) == said(target_beta=norm.isf(quartile)) == "25.0%"
    assert said(target_beta=4.2) == "over 99.9%"


@pytest.mark.parametrize(
    "target", [{"target": 3.8}, {"target_beta": np.nan}, {"target": 0.1, "target_beta": 2}]
)
def test_a_target_that_makes_no_sense_is_refused(by_auto, tmp_path, target):
    with pytest.raises(pmr.ReliabilityError, match="target"):
        pmr.report(by_auto, tmp_path / "r.html", **target)


def test_an_approximation_claims_no_probability(run, plane, tmp_path):
    text = Page(pmr.report(run(plane, "form"), tmp_path / "r.html", target=1e-6)).text
    assert "meets it, but cannot say how probable" in text


def first_passage():
    times = np.linspace(0, 2, 8)
    margin = pm.Deterministic("margin", 4 - times - pm.Normal("load"))
    return pmr.first_passage(margin, t=times, continuous=False, random_seed=3, progressbar=False)


def with_settings():
    method = pmr.Subset(draws=300, p0=0.2, posterior="beta")
    return pmr.estimate(write_fixtures.margin(), method, chains=2, progressbar=False)


KINDS = ["estimate", "estimate-posterior", "bounds-random-set", "membership", "pf_curve"]
KINDS += ["pf_posterior", "tail_cdf", "system_bounds", "estimate-active"]


@pytest.mark.parametrize(
    "make", [*map(write_fixtures.RESULTS.get, KINDS), first_passage, with_settings]
)
def test_the_call_that_it_prints_repeats_the_result(make):
    with pm.Model() as model:
        dt = make()
    names = {"pmr": pmr, "model": model, "idata": write_fixtures.calibration()}
    names["times"] = np.linspace(0, 2, 8)
    exec(repeating_call(dt), names)
    np.testing.assert_array_equal(names["dt"]["estimate"]["pf"], dt["estimate"]["pf"])
