"""The tables and figures of a sweep, of several trainings, and of mixed kinds of goals."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image
from typer.testing import CliRunner

from evaluation import LearnedPolicy, Results, compare
from evaluation.cli import app
from evaluation.cli.sweep import read_experiment
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, WrongTurn, preset

pytestmark = pytest.mark.slow

FLOOR = ["....."] * 4
TINY = [preset("tiny", "test")(seed) for seed in range(9)]


def run(methods, instances, episodes=2, **options):
    return compare(methods, instances, episodes, progress=False, **options)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    dynamics = [None, *(Delay(p, extra=extra) for p in (0.1, 0.5) for extra in (1, (2, 4)))]
    instances = [InstanceSampler(FLOOR, 3, one)(seed) for one in dynamics for seed in range(3)]
    return folder, run({"a": "lacam:iterations=9", "b": "independent"}, instances, out=folder)


def test_the_files_are_grouped_by_what_the_sweep_varied(sweep):
    folder, results = sweep
    assert results.swept == ["delay", "extra"]
    summary = pd.read_csv(folder / "summary.csv", index_col=["delay", "extra", "method"])
    own = results.episodes.query("delay == 0.5 and extra == '2 to 4' and method == 'a'")
    assert summary.loc[(0.5, "2 to 4", "a"), "score"] == pytest.approx(own["score"].mean())
    assert len(summary) == 5 * 2
    assert (folder / "summary.tex").read_text(encoding="utf-8") == results.to_latex(results.swept)
    assert "| 0.5 | 2 to 4 | a | team" in (folder / "summary.md").read_text(encoding="utf-8")


def test_a_table_says_what_it_pools(sweep):
    results = sweep[1]
    assert "pool all values of delay, extra" in results.to_text(by=())
    assert "pool all values of extra" in results.to_latex(by="delay")
    assert "pool" not in results.to_text(by=["delay", "extra"])
    with pytest.raises(InputError, match="Did you mean 'delay'"):
        results.to_markdown(by="delays")


def test_paired_differences_by_group_are_those_of_the_group_alone(sweep):
    results = sweep[1]
    certain = [instance for instance in results.instances.values() if instance.graph.deterministic]
    alone = run({"a": "lacam:iterations=9", "b": "independent"}, certain).paired("a", "b")
    pd.testing.assert_frame_equal(results.paired("a", "b", by="delay").loc[0.0], alone)


def test_the_curves_show_the_score_with_a_panel_for_each_length_of_a_delay(sweep):
    folder, results = sweep
    figure = results.plot_curves()
    assert isinstance(figure, Figure)
    first = figure.axes[0]
    assert (first.get_title(), first.get_ylabel()) == ("extra = 1", "score")
    own = results.episodes.query("method == 'a' and extra != '2 to 4'").groupby("delay")["score"].mean()
    assert first.containers[0].lines[0].get_ydata().tolist() == pytest.approx(own.tolist())
    assert (folder / "curves-delay.pdf").read_bytes().startswith(b"%PDF")
    with Image.open(folder / "curves-extra.png") as picture:
        assert picture.width > 500


def test_each_parameter_of_the_dynamics_is_a_column():
    dynamics = [Delay(0.1, [(0, 0)]), Delay(0.3, [(3, 3)], "touching", {1: 0.5, 9: 0.5}), WrongTurn(0.05)]
    instances = [InstanceSampler(FLOOR, 1, one)(0) for one in (dynamics, None)]
    jobs = run({"m": "independent"}, instances, 1).jobs
    columns = ["delay", "extra", "rule", "delay_2", "extra_2", "wrong_turn", "wrong_turn_cells"]
    assert jobs.loc[0, columns].tolist() == [0.3, "1 (0.5), 9 (0.5)", "touching", 0.1, 1, 0.05, "all"]
    assert jobs.loc[1, columns].tolist() == [0, "0", "none", 0, 0, 0, "none"]
    assert jobs.loc[0, "delay_cells"] != jobs.loc[0, "delay_cells_2"]


def test_a_parameter_that_is_drawn_for_each_instance_is_not_swept():
    instances = [InstanceSampler(FLOOR, 1, Delay(seed / 100))(seed) for seed in range(1, 20)]
    assert run({"m": "independent"}, instances, 1).swept == []


def test_a_mixed_run_shows_cost_for_its_one_shot_episodes_and_throughput_for_the_others(tmp_path):
    results = run({"m": "pibt"}, [TINY[0], preset("tiny-lifelong")(0)], max_cycles=30, out=tmp_path)
    one_shot, lifelong = (results.episodes.query("on_goal == @mode") for mode in ("stay", "next"))
    row = results.summary(by=()).loc["m"]
    assert row["cost"] == row["penalised_cost"] == one_shot["cost"].mean()
    assert row["throughput"] == lifelong["throughput"].mean()
    assert results.to_text(by=()).splitlines()[0].split()[-2:] == ["cost", "throughput"]
    assert pd.read_csv(tmp_path / "summary.csv")["on_goal"].tolist() == ["next", "stay"]


class Still:
    def act(self, obs):
        return dict.fromkeys(obs, 0)


def test_a_list_is_one_method_whose_intervals_cover_the_spread_of_its_trainings(tmp_path):
    methods = {"one": "pibt", "same": ["pibt"] * 3, "mixed": ["pibt", "pibt", Still()]}
    results = run(methods, TINY, max_cycles=40, out=tmp_path)
    summary = results._summary([])
    assert list(summary.index) == results.methods == Results.load(tmp_path).methods == list(methods)
    columns = ["score", "score_low", "score_high"]
    assert summary.loc["same", columns].tolist() == pytest.approx(summary.loc["one", columns].tolist())
    assert summary.loc["mixed", "score"] == pytest.approx(2 / 3 * summary.loc["one", "score"])
    assert summary.loc["mixed", "score_low"] == 0
    for baseline in ("one", "same"):
        lead = results.paired(baseline, "mixed").loc["score"]
        assert lead["difference"] == pytest.approx(summary.loc["one", "score"] / 3)
        assert lead["low"] < -0.5
    assert results.paths("mixed #3")["time"].max() == 40
    assert Results.join([results, run({"more": "pibt"}, TINY, max_cycles=40)]).methods == [*methods, "more"]


def test_repeating_a_training_does_not_narrow_the_interval_of_a_single_scenario():
    summary = run({"one": "pibt", "same": ["pibt"] * 4}, TINY[:1], 5).summary()
    assert summary.loc["same", "success_low"] == pytest.approx(summary.loc["one", "success_low"])


@pytest.mark.parametrize(
    ("methods", "cause"), [({"a": []}, "trainings of a"), ({"a": ["pibt"] * 2, "a #2": "pibt"}, "Rename")]
)
def test_a_bad_list_of_trainings_is_refused(methods, cause):
    with pytest.raises(InputError, match=cause):
        run(methods, TINY)


def test_commands_and_experiment_files_take_trainings_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.npz", "b.npz"):
        LearnedPolicy.load().save(name)
    words = ["compare", "--preset", "tiny", "--count", "1", "--episodes", "1", "--methods"]
    assert "m has 2 trainings" in CliRunner().invoke(app, [*words, "m=a.npz,m=b.npz"]).output
    assert "twice" in str(CliRunner().invoke(app, [*words, "m=pibt,m=lacam"]).exception)
    TINY[0].save("i.json")
    (tmp_path / "e.toml").write_text(
        'instances = "i.json"\n[[methods]]\nname = "m"\nuse = ["a.npz", "b.npz"]'
    )
    assert [method.target for method in read_experiment("e.toml").methods["m"]] == ["a.npz", "b.npz"]


def test_the_terminal_leads_with_what_matters_and_a_flag_gives_the_rest():
    words = ["compare", "--preset", "tiny", "--methods", "independent,dpcbs", "--episodes", "10"]
    brief, full = (CliRunner().invoke(app, [*words, *more]).output for more in ([], ["--all-columns"]))
    assert brief.splitlines()[0].split() == ["method", "track", "success", "score", "collisions", "cost"]
    [verdict] = [line for line in brief.splitlines() if line.split()[:2] == ["dpcbs", "independent"]]
    assert verdict.endswith("wins more often  not clear")
    assert "regret" not in brief
    assert "regret" in full


def test_the_tables_say_when_more_scenarios_would_help_and_more_episodes_would_not():
    assert "add more scenarios. More episodes would hardly help" in run({"m": "pibt"}, TINY).to_markdown()
    # On these crossings the luck of each episode decides, so more episodes do help.
    rows = ["@.@", "...", "@.@"]
    ends = [(1, 0), (0, 1)], [(1, 2), (2, 1)]
    crossings = [Instance.on_grid(rows, *ends, Delay(0.5), origin=str(number)) for number in range(40)]
    assert "more scenarios" not in run({"m": "independent"}, crossings).to_markdown()


@pytest.mark.parametrize("dynamics", [Delay(0.4, extra=(1, 3)), WrongTurn(0.1)])
def test_the_lengths_in_a_paths_file_add_up_to_the_cost(dynamics, tmp_path):
    results = run({"m": "independent"}, [InstanceSampler(FLOOR, 5, dynamics)(0)], 10)
    for episode, cost in enumerate(results.episodes["cost"]):
        results.replay(file := tmp_path / f"{episode}.paths", episode=episode)
        assert sum(line.count("->") - 1 for line in file.read_text().splitlines()) == cost


def test_the_map_is_written_for_visualisers(tmp_path):
    results = run({"m": "independent"}, [Instance.on_grid(["..@", "..."], [(0, 0)], [(1, 2)])])
    results.replay(tmp_path / "a.map")
    assert (tmp_path / "a.map").read_text() == "type octile\nheight 2\nwidth 3\nmap\n..@\n...\n"
