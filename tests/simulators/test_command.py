"""External programs. They are shell scripts here only because those start in a millisecond."""

import shutil
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import (
    Command,
    GaussianLikelihood,
    ModelFailure,
    ModelUnavailable,
    Problem,
    estimate,
    signals,
)
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.simulators import command as command_module
from ebm_torch.simulators import external
from ebm_torch.simulators.command import CommandError

NAMES = ("load", "span")
INPUTS = dict.fromkeys(NAMES, stats.norm())
POINT = np.array([1 / 3, -2e-20])


def shell(script, *args, **options):
    return Command(["sh", "-c", script, "solver", *args], **options).with_names(NAMES)


@pytest.fixture(autouse=True)
def short_pauses_and_no_litter(monkeypatch, tmp_path):
    monkeypatch.setattr(external, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(command_module, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "my project (v2)"
    folder.mkdir()
    return folder


@pytest.mark.parametrize(
    ("script", "args"),
    [
        ('echo "$1 $2"', ["{load}", "{span}"]),
        ('echo "$@"', ["{inputs}"]),
        ('echo "${1#--load=} $2"', ["--load={load}", "{span:.17e}"]),
        ("echo starting; echo $(cat input.txt); echo", []),
    ],
)
def test_inputs_reach_the_program_to_the_last_digit(script, args):
    assert np.array_equal(shell(script, *args)(POINT), POINT)


def test_a_command_gives_the_result_of_the_same_function():
    def run(simulator, **options):
        data = GaussianLikelihood(lambda y: y[:, 1:], [0.5], 1.0)
        problem = Problem(INPUTS, lambda y: y[:, 0], 1.0, log_likelihood=data, simulator=simulator)
        return estimate(problem, 100, method="monte_carlo", **options)

    assert run(Command("echo {span} {load}"), workers=2) == run(lambda x: x.flip(1))


def test_a_command_may_give_the_margins_of_a_system():
    def run(quantity):
        return estimate(Problem(INPUTS, quantity, 1, system="any"), 50, method="monte_carlo")

    assert run(Command("echo {span} {load}")) == run(lambda x: x.flip(1))


def test_paths_with_spaces_work_from_any_folder(project, monkeypatch):
    solver = project / "my solver"
    solver.write_text('#!/bin/sh\necho $(cat "$1" "mesh files/a b" deck.inp) $OFFSET > "out put"\n')
    solver.chmod(0o755)
    (project / "a table").write_text("1\n")
    (project / "mesh files").mkdir()
    (project / "mesh files" / "a b").write_text("2\n")
    (project / "deck.inp").write_text("{load:.2f} {span:d}\n")
    monkeypatch.chdir(project)
    command = Command(
        ["./my solver", "a table"],
        files=["mesh files"],
        templates=["deck.inp"],
        output="out put",
        env={"OFFSET": 5},
        scratch="scratch space",
    ).with_names(NAMES)
    monkeypatch.chdir(project.parent)
    assert command(np.array([1 / 3, 4.0])).tolist() == [1, 2, 0.33, 4, 5]
    assert not any((project / "scratch space").iterdir())


def test_no_shell_reads_the_arguments(project):
    words = ["$HOME", "*", f"; touch '{project}/touched'", "a  b", "{ print }"]
    seen = []

    def parse(folder):
        seen.extend((folder / "stdout.txt").read_text().splitlines())
        return 0.0

    Command(["printf", r"%s\n", *words], parse=parse).with_names(NAMES)(POINT)
    assert seen == words and not (project / "touched").exists()


def test_each_call_starts_in_a_fresh_folder():
    assert shell("echo x >> log; wc -l < log")(np.zeros((3, 2))).tolist() == [[1], [1], [1]]


def test_a_time_limit_ends_the_program_and_its_children(project):
    beat = project / "beat"
    command = shell('(while :; do echo >> "$1"; sleep 0.02; done) & wait', beat, timeout=0.5)
    with pytest.raises(CommandError, match=r"timed out after 0\.5 s"):
        command(POINT)
    time.sleep(0.05)
    size = beat.stat().st_size
    time.sleep(0.15)
    assert beat.stat().st_size == size


def test_on_windows_a_backslash_belongs_to_the_path(monkeypatch):
    monkeypatch.setattr(signals, "ON_WINDOWS", True)
    command = Command(r'C:\sim\solver.exe "C:\my runs\" \\host\deck#1 --out=a\b')
    assert command.args == [r"C:\sim\solver.exe", "C:\\my runs\\", r"\\host\deck#1", r"--out=a\b"]
    monkeypatch.setattr(signals, "ON_WINDOWS", False)
    assert Command(r"solver my\ deck#1").args == ["solver", "my deck#1"]


def test_on_windows_a_time_limit_ends_the_tree_of_processes(project, monkeypatch):
    taskkill = project / "taskkill"
    taskkill.write_text(f'#!/bin/sh\necho "$@" > "{project}/asked"\n')
    taskkill.chmod(0o755)
    monkeypatch.setenv("PATH", str(project), prepend=":")
    monkeypatch.setattr(signals, "ON_WINDOWS", True)
    monkeypatch.delattr("os.killpg")
    with pytest.raises(CommandError, match="timed out"):
        shell('echo $$ > "$1"; exec sleep 5', project / "pid", timeout=0.3)(POINT)
    assert (project / "asked").read_text() == "/F /T /PID " + (project / "pid").read_text()


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo 1; echo singular matrix >&2; exit 2", {}, "status 2, saying: singular matrix"),
        ("echo 1; kill -ALRM $$", {}, "ended by signal 14"),
        ("kill -KILL $$", {}, "ended by signal 9"),
        ("echo diverged", {"pattern": "peak (.*)"}, "nothing matches.*diverged"),
        ("true", {}, "not numbers"),
        ("echo 1; echo done", {}, "not numbers separated by spaces: 'done'"),
        ("echo 1 2", {"size": 3}, "gave 2 outputs, not 3"),
        ("echo 1", {"output": "out.txt"}, "did not write out.txt"),
    ],
)
def test_a_failed_call_says_why(script, options, message):
    with pytest.raises(CommandError, match=message):
        shell(script, **options)(POINT)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_output_as_fortran_and_windows_write_it(project, encoding):
    (project / "out").write_bytes(" 1.5D+02\t-.25E-1\r\n\r\nInfinity\r\n".encode(encoding))
    command = shell('cp "$1" result', project / "out", output="result")
    assert command(POINT).tolist() == [150, -0.025, np.inf]


def test_a_template_keeps_its_encoding_and_its_other_braces(project):
    (project / "deck").write_bytes("Länge {\r\n  {load:.1f} {unit} {span} }\r\n".encode("cp1252"))
    copy = project / "filled"
    shell('cp deck "$1"; echo 0', copy, templates=["deck"], folder=project)(POINT)
    assert copy.read_bytes() == "Länge {\r\n  0.3 {unit} -2e-20 }\r\n".encode("cp1252")


def test_a_failed_calls_files_can_be_kept(project):
    with pytest.raises(CommandError, match="its files are in") as caught:
        shell("echo clue > log; exit 1", keep_failed=True, scratch=project)(POINT)
    (kept,) = project.iterdir()
    assert str(kept) in str(caught.value) and (kept / "log").read_text() == "clue\n"


def test_a_missing_program_or_a_full_disk_is_not_a_failed_call(project, monkeypatch):
    def run(command):
        Evaluator(Problem(INPUTS, command, 0), 100, on_failure="safe")(torch.zeros(1, 2))

    with pytest.raises(ModelUnavailable, match="cannot start"):
        run(Command([project / "absent"]))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    with pytest.raises(ModelUnavailable, match="is full"):
        run(shell("exit 1"))


@pytest.mark.parametrize("word", ["{laod}", "--load={Load:.3f}"])
def test_a_misspelt_placeholder_is_refused(word):
    with pytest.raises(ValueError, match="names no input; the inputs are load, span"):
        Problem(INPUTS, Command(["echo", word]), 0)


def test_a_template_that_would_not_be_filled_in_is_pointed_out(project):
    deck = project / "deck"
    deck.write_text("{load}", "utf-16")
    with pytest.raises(ValueError, match="not UTF-16"):
        shell("true", templates=[deck])
    deck.write_text("{load} {span} { Span }")
    with pytest.warns(UserWarning, match="did you mean {span}"):
        shell("true", templates=[deck])


@pytest.mark.parametrize("typo", ["{Span}", "{ span }", "{sapn:.3f}", "{span/2}", "{2*SPAN + 1}"])
def test_an_input_that_is_only_nearly_named_is_refused(project, typo):
    (project / "deck").write_text("{load} " + typo)
    with pytest.raises(ValueError, match=r"'span' has no placeholder.*Did you mean {span}"):
        shell("true", templates=[project / "deck"])
    with pytest.raises(ValueError, match="'span' has no placeholder"):
        shell("true", "{load}", f"-D {typo}")


def test_an_input_without_a_placeholder_is_warned_of():
    with pytest.warns(UserWarning, match="none for span. Unless the program reads input.txt"):
        command = shell("echo $1 $(tail -1 input.txt)", "{load}")
    assert np.array_equal(command(POINT), POINT)


def test_a_programs_own_braces_are_no_mistake(project):
    (project / "deck").write_text(".param load={load} span={span}\nC1 a b {span/2}")
    with warnings.catch_warnings(action="error"):
        shell("true", templates=[project / "deck"])
        summed = Command(["awk", "{ load += 1 } END { print load }", "input.txt"]).with_names(NAMES)
    assert summed(POINT).tolist() == [2]


@pytest.mark.parametrize(("start", "end"), [("<<", ">>"), ("@", "@"), ("${", "}"), ("{{", "}}")])
def test_delimiters_can_be_chosen(project, start, end):
    (project / "deck").write_text(f"me@home {{load}} {start}load:.1f{end}{start}span{end}")
    options = {"templates": [project / "deck"], "delimiters": [start, end]}
    args, files = shell("true", f"{start}inputs{end}", **options).filled([0.5, 2])
    assert args[-2:] == ["0.5", "2.0"]
    assert files == {"input.txt": "0.5\n2.0\n", "deck": "me@home {load} 0.52.0"}
    with pytest.raises(ValueError, match="each written as"):
        shell("true", "{load}", **options)
    (project / "deck").write_text(f"{start}load{end} {{span}}")
    with pytest.raises(ValueError, match="'span' has no placeholder"):
        shell("true", **options)


LOG = "step 1: peak = 9\r\nstep 2: peak = -1.5D-03 at 2.5.\r\nrow 4,5\r\nmodes 1 2 3\r\ndone\r\n"


@pytest.mark.parametrize(
    ("pattern", "values"),
    [
        (r"peak = (\S+)", [-1.5e-3]),
        (r"peak = (\S+) at (\d\.\d)", [-1.5e-3, 2.5]),
        ([r"^modes (.*)$", r"(?<=step )\d", r"row (\d),(\d)"], [1, 2, 3, 2, 4, 5]),
    ],
)
def test_outputs_are_picked_from_the_last_match_in_a_log(pattern, values):
    assert shell('printf %s "$1"', LOG, pattern=pattern)(POINT).tolist() == values
    assert shell('printf %s "$1" > f', LOG, pattern=pattern, output="f")(POINT).tolist() == values


@pytest.mark.parametrize("pattern", [r"= ([-\d.]+)", r"= \D*(\S+)", r"at .*(\d)", r"row (\d+)"])
def test_a_pattern_that_cuts_a_number_stops_the_run(pattern):
    problem = Problem(INPUTS, shell('printf %s "$1"', LOG, pattern=pattern), 0)
    with pytest.raises(ModelOutputError, match="only part of the number"):
        Evaluator(problem, 100, on_failure="event")(torch.zeros(1, 2))


@pytest.mark.parametrize("workers", [1, 2])
def test_one_scratch_folder_is_kept_if_the_first_calls_fail(project, workers):
    problem = Problem(INPUTS, shell("echo clue > log; exit 1", scratch=project), 0)
    with pytest.raises(ModelFailure) as caught:
        estimate(problem, 100, method="monte_carlo", workers=workers)
    (kept,) = project.iterdir()
    assert str(kept) in str(caught.value) and (kept / "log").read_text() == "clue\n"


def test_no_scratch_folder_is_kept_once_a_call_has_worked(project):
    command = shell("echo $1; exit $2", "{load}", "{span:d}", scratch=project)
    with pytest.raises(CommandError):
        command(np.array([[1.0, 0], [1, 1]]))
    assert not any(project.iterdir())


@pytest.mark.parametrize("name", ["TERM", "USR2", "USR1", "HUP", "KILL"])
@pytest.mark.parametrize("kill", ["kill -{} $$", "sh -c 'kill -{} $$' || exit"])
def test_a_call_that_a_signal_ends_is_repeated(project, name, kill):
    script = f'[ -e "$1" ] || (touch "$1"; false) || {kill.format(name)}; echo 7'
    assert shell(script, project / "seen")(POINT).tolist() == [7]


@pytest.mark.parametrize("name", ["TERM", "USR2"])
def test_lasting_signals_stop_the_run_and_blame_no_input(project, name):
    command = shell(f'echo >> "$1"; kill -{name} $$', project / "tries", retries=2)
    evaluator = Evaluator(Problem(INPUTS, command, 0), 100, on_failure="event")
    with pytest.raises(ModelUnavailable, match="comes from outside"):
        evaluator(torch.zeros(1, 2))
    assert evaluator.failed_calls == 0 and (project / "tries").read_text() == "\n" * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": []}, "empty"),
        ({"timeout": 0}, "timeout must"),
        ({"pattern": "peak = ("}, "regular expressions"),
        ({"delimiters": "<<>>"}, "two pieces of text"),
        ({"output": "../outside.txt"}, "inside the call's scratch folder"),
        ({"output": "out", "parse": Path.read_text}, "not both"),
        ({"parse": "out"}, "must be a function"),
        ({"files": ["no such mesh"]}, "does not exist"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        Command(**{"args": "true", **options})


def with_jacobian(written, **options):
    script = f'echo 1 2 3; if [ "$EBM_GRADIENT" = 1 ]; then {written}; fi'
    solver = shell(script, "{load}", "{span}", **{"jacobian": "j.txt"} | options)
    problem = Problem(INPUTS, lambda y: y[:, 2] - y[:, 0], 0, simulator=solver, gradient=True)
    return Evaluator(problem, 30), torch.tensor([[1.0, 0.0], [-1.0, 0.0]], dtype=torch.float64)


@pytest.mark.parametrize("text", [r"1 2\nNaN NaN\n5 9\n", r"1\n2\n3\n4\n5\n0.9D+01"])
def test_a_program_writes_its_jacobian_when_asked(text, tmp_path):
    evaluator, u = with_jacobian(f"printf '{text}' > j.txt; echo >> {tmp_path}/asked")
    assert evaluator(u).score.tolist() == [2, 2] and not (tmp_path / "asked").exists()
    assert evaluator.with_gradients(u)[1].score.tolist() == [[4, 7]] * 2
    assert (tmp_path / "asked").read_text() == "\n\n"


def test_a_jacobian_that_is_missing_later_on_fails_no_call():
    evaluator, u = with_jacobian("[ $1 = -1.0 ] || echo 1 2 3 4 5 9 > j.txt")
    assert evaluator.with_gradients(u)[1].score.tolist() == [[4, 7], [0, 0]]


@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ("true", {}, "did not write j.txt"),
        ("true", {"jacobian": None}, "name the file"),
        ("echo 1 2 > j.txt", {}, "has 2 numbers, and needs a row of 2 for each of the 3"),
        (r"printf '1 3 5\n2 4 9' > j.txt", {}, "has a line for each input"),
    ],
)
def test_a_jacobian_that_does_not_fit_stops_the_run(written, options, message):
    evaluator, u = with_jacobian(written, **options)
    with pytest.raises(ModelOutputError, match=message):
        evaluator.with_gradients(u)
