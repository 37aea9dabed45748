import subprocess
from contextlib import chdir

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from betawatch_agent.cli.main import main
from betawatch_state.store import Store
from tests.rig import COMMAND, ENVIRONMENT, AgentProcess, Client, Mosquitto
from tests.wheel import Installation

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def store(tmp_path):
    """The store that a site file in ``tmp_path`` has by default."""
    with Store(tmp_path / "betawatch.db") as opened:
        yield opened


@pytest.fixture
def write_site(tmp_path):
    def write(text):
        path = tmp_path / "site.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def betawatch(tmp_path):
    """Run a command in ``tmp_path``, and check its exit status and that it has no traceback."""

    def in_this_process(words):
        with chdir(tmp_path):
            result = CliRunner().invoke(main, words, env={"COLUMNS": "100"}, catch_exceptions=False)
        return subprocess.CompletedProcess(words, result.exit_code, result.stdout, result.stderr)

    def in_its_own_process(words):
        return subprocess.run(
            [*COMMAND, *words],
            cwd=tmp_path,
            env=ENVIRONMENT,
            capture_output=True,
            encoding="utf-8",
            timeout=300,
        )

    def run(*arguments, status=0):
        # These two take over their process's signals and logging.
        invoke = in_its_own_process if arguments[0] in ("run", "demo") else in_this_process
        result = invoke(list(map(str, arguments)))
        assert "Traceback" not in result.stderr, result.stderr
        assert result.returncode == status, result.stderr
        return result

    return run


@pytest.fixture
def mosquitto(tmp_path_factory):
    broker = Mosquitto(tmp_path_factory.mktemp("mosquitto"))
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
def connect():
    clients = []

    def new_client(port, **access):
        clients.append(Client(port, **access))
        return clients[-1]

    yield new_client
    for client in clients:
        client.close()


@pytest.fixture
def start_agent(tmp_path):
    agents = []

    def start(site, *, until="Connected to", command=COMMAND, **environment):
        log = tmp_path / f"agent-{len(agents)}.log"
        agents.append(AgentProcess(site, log, environment, command=command))
        agents[-1].wait_for_log(until)
        return agents[-1]

    yield start
    for agent in agents:
        agent.kill()
        print(agent.log)  # Shown if the test has failed.


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("wheel"))
