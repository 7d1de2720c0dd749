"""A resumed run is never stale, even if the change does not show in the episode that is played again."""

import functools
import json
import shutil
import warnings
from pathlib import Path

import pytest

from evaluation import LearnedPolicy, compare
from ndmapf_env import InputError, Instance
from planners import Independent, PlanningFailed

pytestmark = pytest.mark.slow

ALONE = Instance.on_grid([".."], [(0, 0)], [(0, 1)])
PAIR = Instance.on_grid(["..", ".."], [(0, 0), (1, 0)], [(0, 1), (1, 1)])
WAIT, RIGHT = 0, 4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def wins(method, out="run"):
    """Whether the pair gets to its goals."""
    return compare({"m": method}, [ALONE, PAIR], 1, out=out, max_cycles=3).episodes["success"][1]


def put(path, action):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(str(action))


class Mine:
    """Only a pair of agents takes the action that `choose` returns."""

    def __init__(self, choose):
        self.choose = choose

    def act(self, obs):
        return dict.fromkeys(obs, self.choose() if len(obs) > 1 else RIGHT)


def read(name, suffix=""):
    path = Path(f"{name}{suffix}")
    return int(path.read_text()) if path.exists() else WAIT


def reading(name, suffix=""):
    return Mine(functools.partial(read, name, suffix))


@pytest.mark.parametrize("is_there_at_first", [True, False])
@pytest.mark.parametrize(("name", "suffix"), [("model", "/deep/w.txt"), (".", "/w.txt"), ("model", ".zip")])
@pytest.mark.parametrize("kind", [str, Path])
def test_a_change_in_a_named_folder_has_the_jobs_played_again(kind, name, suffix, is_there_at_first):
    def method():
        made = Mine(None)
        made.source = kind(name)
        made.choose = lambda: read(made.source, suffix)
        return made

    if is_there_at_first:
        put(name + suffix, WAIT)
    assert not wins(method())
    put(name + suffix, RIGHT)
    with pytest.warns(UserWarning, match=f"names .*{Path(suffix).name}, which is not as it was"):
        assert wins(method())


def test_a_file_that_appears_or_is_found_in_another_place_has_the_jobs_played_again(folder, monkeypatch):
    assert not wins(reading("w.txt"))
    put("w.txt", RIGHT)
    with pytest.warns(UserWarning, match=r"names w\.txt"):
        assert wins(reading("w.txt"))
    put("other/w.txt", WAIT)
    monkeypatch.chdir("other")
    with pytest.warns(UserWarning, match=r"names w\.txt"):
        assert not wins(reading("w.txt"), folder / "run")


def test_a_named_python_file_goes_by_its_content_wherever_it_is(folder, capsys):
    for name, action in {"a": WAIT, "copy": WAIT, "b": RIGHT}.items():
        put(f"{name}/config.py", action)
    wins(reading(str(folder / "a/config.py")))
    wins(reading(str(folder / "copy/config.py")))
    assert "reusing 2" in capsys.readouterr().err
    with pytest.warns(UserWarning, match=r"config\.py"):
        assert wins(reading(str(folder / "b/config.py")))
    put("b/config.py", WAIT)
    with pytest.raises(InputError, match=r"config\.py as it was then"):
        wins(reading(str(folder / "b/config.py")))


def test_a_file_that_the_source_of_a_method_names_counts():
    Path("kit").mkdir()
    Path("kit/mine.py").write_text(
        "from pathlib import Path\nclass Mine:\n def act(self, obs):\n"
        "  text = Path(__file__).with_name('w.txt').read_text()\n"
        "  return dict.fromkeys(obs, int(text) if len(obs) > 1 else 4)\n"
    )
    put("kit/w.txt", WAIT)
    assert not wins("kit/mine.py:Mine")
    put("kit/w.txt", RIGHT)
    with pytest.warns(UserWarning, match=r"w\.txt"):
        assert wins("kit/mine.py:Mine")


def logging_to(name):
    def choose():
        with open(Path(name, "calls.log"), "a") as log:
            log.write("called")
        return WAIT

    return Mine(choose)


def test_a_method_s_own_output_is_no_change_even_after_a_kill_but_an_edit_of_it_is(capsys):
    Path("logs").mkdir()
    wins(logging_to("logs"))
    state = json.loads(Path("run/inputs.json").read_text())
    Path("run/inputs.json").write_text(json.dumps(state | {"is_running": True}))
    put("logs/calls.log", "written just before the kill")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wins(logging_to("logs"))
    [line] = capsys.readouterr().err.splitlines()
    assert "reusing 2 stored job(s) of m from run. To force a new run" in line
    put("logs/calls.log", "edited")
    with pytest.warns(UserWarning, match=r"calls\.log"):
        wins(logging_to("logs"))


def test_a_folder_that_is_too_large_to_check_is_never_trusted(monkeypatch):
    monkeypatch.setattr("evaluation.store.inputs._MOST_FILES", 1)
    put("data/a", 0), put("data/b", 0)
    wins(reading("data", "/a"))
    with pytest.warns(UserWarning, match="too many files"):
        wins(reading("data", "/a"))


def test_folders_that_are_named_like_attributes_and_other_runs_are_no_inputs(capsys):
    wins(reading("runs", "/w.txt"), "runs/first")
    put("choose/w.txt", RIGHT)
    shutil.copytree("runs/first", "runs/second")
    wins(reading("runs", "/w.txt"), "runs/first")
    assert "reusing 2" in capsys.readouterr().err


class Decorated:
    def __init__(self, function, action):
        functools.update_wrapper(self, function)
        self.action = action

    def __call__(self):
        return self.action


class Forwarding(Mine):
    def __init__(self, action):
        super().__init__(lambda: action)
        self.inner = LearnedPolicy.load()

    def __getattr__(self, name):
        return getattr(vars(self).get("inner"), name)


class Forgetful(Mine):
    def __getstate__(self):
        return {}


class Planned:
    def __init__(self, action):
        self.planner = Independent()
        self.planner.plan(PAIR).policies[0].stationary[:] = action

    def act(self, obs):
        return self.planner.act(obs) if len(obs) > 1 else dict.fromkeys(obs, RIGHT)


def in_mode(action):
    network = pytest.importorskip("torch").nn.Dropout().train(action == RIGHT)
    return Mine(lambda: RIGHT * network.training)


WRAPPERS = {
    "decorator": lambda action: Mine(Decorated(read, action)),
    "named partial": lambda action: Mine(functools.update_wrapper(functools.partial(int, action), read)),
    "forwarded fingerprint": Forwarding,
    "own pickle": lambda action: Forgetful(lambda: action),
    "planned": Planned,
    "training mode": in_mode,
}


@pytest.mark.parametrize("make", WRAPPERS.values(), ids=WRAPPERS)
def test_a_parameter_inside_a_wrapper_counts(make, capsys):
    wins(make(WAIT))
    wins(make(WAIT))
    assert "reusing 2" in capsys.readouterr().err
    with pytest.raises(InputError, match="changed: methods"):
        wins(make(RIGHT))


def test_a_method_that_had_no_plan_is_tried_again(monkeypatch):
    class Hesitant(Mine):
        def plan(self, instance):
            import os

            if not os.environ.get("READY"):
                raise PlanningFailed("timeout", "not yet")

    assert not wins(Hesitant(lambda: RIGHT))
    monkeypatch.setenv("READY", "yes")
    with pytest.warns(UserWarning, match="did not repeat"):
        assert wins(Hesitant(lambda: RIGHT))
