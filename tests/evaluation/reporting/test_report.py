import re

import pandas as pd
import pytest
from PIL import Image

from evaluation import compare, plot_presence
from ndmapf_env import Delay, InstanceSampler, preset
from planners import DeltaPolicyCBS, Independent
from tests.support import browser_page, random_graph

pytestmark = pytest.mark.slow

SCRIPT = "</script><img src=x onerror=alert(1)>"
FORMULA = "=1+1 $a_b$ & 5% | \\x"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    instances = [InstanceSampler(["....."] * 4, agents, Delay(p))(0) for agents in (2, 4) for p in (0.1, 0.5)]
    instances[0].name = SCRIPT
    instances.append(random_graph(0, 8, extra=6))
    return folder, compare({SCRIPT: DeltaPolicyCBS(), FORMULA: Independent()}, instances, 5, out=folder)


def test_names_stay_text_in_every_table(run):
    folder, results = run
    for name in ("episodes", "jobs", "summary"):
        assert set(pd.read_csv(folder / f"{name}.csv")["method"]) == {SCRIPT, "'" + FORMULA}
    assert r"=1+1 \$a\_b\$ \& 5\% \textbar{} \textbackslash{}x &" in results.to_latex()
    assert r"| =1+1 \$a\_b\$ \& 5% \| \\x |" in results.to_markdown()
    assert SCRIPT not in (folder / "report.html").read_text(encoding="utf-8")


def test_the_page_works_in_a_browser(run):
    with browser_page(run[0] / "report.html") as page:

        def pictures():
            return page.eval_on_selector_all("canvas", "all => all.map(canvas => canvas.toDataURL())")

        assert page.locator("#summary td:nth-child(3)").all_inner_texts()[:2] == [SCRIPT, FORMULA]
        assert page.locator("figcaption b").all_inner_texts() == [SCRIPT, FORMULA]
        assert page.locator("#paired").count() == 0  # It would pool the sweep.
        assert not page.locator("#details").is_visible()
        page.click("#more summary")
        assert page.locator("#details").is_visible()
        plots = page.eval_on_selector_all(
            "img.plot", "all => all.map(image => image.naturalWidth && image.alt)"
        )
        assert [text.split()[-1] for text in plots] == ["agents", "p"]  # So would a profile.
        assert page.eval_on_selector_all(
            ".scroll", "all => all.every(box => box.scrollWidth <= box.clientWidth)"
        )
        start = pictures()
        page.locator("#time").fill("2")
        assert page.inner_text("#clock") == "t = 2"
        assert start[0] == start[1] != pictures()[0]
        page.select_option("#scene", index=4)
        page.click("#play")
        page.wait_for_function("document.getElementById('time').value > 0")


def test_a_gif_shows_two_methods_side_by_side(run, tmp_path):
    run[1].replay(tmp_path / "one.gif")
    run[1].replay(tmp_path / "two.gif", [SCRIPT, FORMULA], episode=4)
    with Image.open(tmp_path / "one.gif") as one, Image.open(tmp_path / "two.gif") as two:
        assert two.width > 2 * one.width
        assert two.n_frames > 3
    with pytest.raises(ValueError, match="episode is 5"):
        run[1].replay(tmp_path / "none.gif", episode=5)


def test_the_presence_plot_has_a_different_panel_for_each_time():
    panels = plot_presence(DeltaPolicyCBS().plan(preset("tiny")(0)), times=[0, 3, 99]).axes
    assert len({axes.images[0].get_array().tobytes() for axes in panels}) == 3


def test_with_nothing_swept_it_draws_the_differences(tmp_path):
    compare({"a": "independent", "b": "pibt"}, [preset("tiny")(0)], 3, out=tmp_path)
    drawn = re.findall(r'class="plot".*?alt="(.*?)"', (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert drawn[0] == "Paired differences"
    assert len(drawn) == 2


@pytest.mark.parametrize("methods", [["pibt", "lacam", "lns"], ["lns"]])
def test_a_method_that_can_play_nothing_shows_no_zeros(tmp_path, methods):
    options = {"on_goal": "next", "max_cycles": 20, "out": tmp_path}
    results = compare({name: name for name in methods}, [preset("tiny")(0)], 2, **options)
    rows = [
        line.split() for line in results.to_text(all_columns=True).splitlines() if line.startswith("lns ")
    ]
    assert [set(row) for row in rows] == [{"lns", "unsupported", "-"}] * 3
    assert (tmp_path / "report.html").read_text().count("<td>lns</td>") == 3  # So it is in no pair.
