import pickle
import shutil
import sys

import numpy as np
import pytest

from betawatch import AnalysisError, ModelError
from betawatch.surrogate.grid import Grid
from betawatch_adapters.solvers import can_solve, obstacle
from betawatch_adapters.solvers.solver import SolverCrash
from betawatch_agent.site.settings import load_site
from tests.black_boxes import COMMAND, MARGIN, PROGRAM, PYTHON, bar, site_text

POINTS = {"R": np.array([50.0, 0.1 + 0.2, -1e-300]), "S": np.array([35.0, 0.0, 0.0])}


@pytest.mark.parametrize(
    ("limit_state", "message"),
    [
        ('{ pyhton = "bar.py:margin" }', 'limit_state.pyhton: unknown key. Did you mean "python"'),
        ('{ python = "bar.py" }', "limit_state.python: should name a file and a function"),
        ('{ python = "a.py:f", vectorized = true }', 'Did you mean "vectorised"'),
        ('{ python = "a.py:f", timeout = 0 }', "limit_state.timeout: should be greater than 0"),
        ('{ python = "a.py:f", files = "mesh" }', "limit_state.files: should be a list"),
        ('{ python = "a.py:f", command = ["b"] }', "limit_state: needs exactly one of"),
        ('{ command = "./solver -q" }', "limit_state.command: should list a program"),
        ("{ command = [] }", "limit_state.command: should list a program"),
        ('{ command = ["b"], vectorised = true }', "limit_state.vectorised: unknown key"),
        ('{ external = "" }', "limit_state.external: should be text"),
        ("{}", "limit_state: needs exactly one of"),
    ],
)
def test_mistake_is_named_with_its_place(write_site, limit_state, message):
    with pytest.raises(ModelError, match=message):
        load_site(write_site(site_text(limit_state)))


def test_reading_and_pickling_run_none_of_the_users_code(tmp_path):
    model = bar(tmp_path, source=f"open({str(tmp_path / 'ran')!r}, 'w')\n{MARGIN}")
    assert can_solve(pickle.loads(pickle.dumps(model)))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("edited", ["bar.py", "frame.py", "steel/laws.py", "mesh.txt"])
def test_editing_any_file_of_a_solver_asks_for_a_new_grid(tmp_path, edited):
    (tmp_path / "steel").mkdir()
    files = {"frame.py": "from steel.laws import E\n", "steel/laws.py": "E = 1\n", "mesh.txt": "1"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    limit_state = '{ python = "bar.py:margin", files = ["mesh.txt"] }'
    before = Grid(bar(tmp_path, limit_state, f"import frame\n{MARGIN}"))
    with (tmp_path / edited).open("a") as file:
        file.write("# edited\n")
    after = Grid(bar(tmp_path, limit_state))
    assert after.fingerprint != before.fingerprint
    assert after.model_fingerprint == before.model_fingerprint


def test_grid_outlives_a_move_a_new_time_limit_and_an_unrelated_file(tmp_path):
    before = Grid(bar(tmp_path / "office", source=MARGIN))
    shutil.copytree(tmp_path / "office", tmp_path / "gateway")
    (tmp_path / "gateway/notes.py").write_text("")
    after = Grid(bar(tmp_path / "gateway", PYTHON.replace("}", ", timeout = 5 }")))
    assert after.fingerprint == before.fingerprint


def test_absent_solvers_over_the_same_variables_do_not_share_a_grid(tmp_path):
    forms = ['{ python = "a.py:f" }', '{ python = "a.py:g" }', '{ external = "rev. B" }', COMMAND]
    assert len({Grid(bar(tmp_path, form)).model_fingerprint for form in forms}) == len(forms)


@pytest.mark.parametrize(
    ("limit_state", "reason"),
    [
        ('{ python = "barr.py:margin" }', "there is no file {}/barr.py"),
        ('{ python = "bar.py:margn" }', '{}/bar.py has no function "margn"'),
        ('{ python = "bar.py:margin", files = ["mesh"] }', "there is no file {}/mesh"),
        ('{ command = ["./solver"] }', "there is no file {}/solver"),
        ('{ command = ["./bar.py"] }', "{}/bar.py is not an executable file"),
        ('{ command = ["sh", "run.sh"] }', "there is no file {}/run.sh"),
        ('{ command = ["no-such-solver"] }', 'there is no program "no-such-solver" on the PATH'),
        ('{ external = "rev. B" }', "β comes from other software (rev. B)"),
    ],
)
def test_absent_solver_is_an_obstacle_and_no_error(tmp_path, limit_state, reason):
    assert obstacle(bar(tmp_path, limit_state, MARGIN)) == reason.format(tmp_path)


def test_command_gets_every_digit_in_batches(tmp_path):
    source = PROGRAM + "print('run', file=open('runs', 'a'))\n"
    command = bar(tmp_path, COMMAND.replace("}", ", batch = 2 }"), source).limit_state.call
    assert command(**POINTS).tolist() == [15.0, 0.1 + 0.2, -1e-300]
    assert (tmp_path / "runs").read_text().split() == ["run", "run"]


def test_command_may_print_nan_padding_and_blank_lines(tmp_path):
    command = bar(tmp_path, COMMAND, r"print('  1.5E+01\r\nNaN\r\n\r\n-2\r\n')").limit_state.call
    np.testing.assert_array_equal(command(**POINTS), [15, np.nan, -2])


def test_commands_arguments_meet_no_shell(tmp_path):
    argument = "$(touch hit); *"
    limit_state = f'{{ command = ["{sys.executable}", "bar.py", "{argument}"] }}'
    source = PROGRAM + "open('argument', 'w').write(sys.argv[1])\n"
    bar(tmp_path, limit_state, source).limit_state.call(**POINTS)
    assert (tmp_path / "argument").read_text() == argument
    assert not (tmp_path / "hit").exists()


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ("print('Solver 2.1')", AnalysisError, "printed 'Solver 2.1' on line 1, which is not a"),
        ("print(1)", AnalysisError, "printed 1 values for 3 points"),
        (PROGRAM + "sys.exit('no licence')", SolverCrash, "exited with code 1: no licence"),
    ],
)
def test_commands_doubtful_output_is_never_used(tmp_path, source, error, message):
    with pytest.raises(error, match=message):
        bar(tmp_path, COMMAND, source).limit_state.call(**POINTS)


def test_command_edited_in_the_middle_of_a_build_is_refused(tmp_path):
    command = bar(tmp_path, COMMAND, PROGRAM).limit_state.call
    command(**POINTS)
    (tmp_path / "bar.py").write_text(PROGRAM.replace(" - ", " - 2 * "))
    with pytest.raises(AnalysisError, match="have changed since the site file was read"):
        command(**POINTS)
