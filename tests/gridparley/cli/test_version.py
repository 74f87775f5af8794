import gridparley
from tests.support.environment import run_cli


def test_the_version_flag_prints_the_installed_version():
    ending = run_cli("--version")
    assert (ending.returncode, ending.stdout) == (0, f"gridparley {gridparley.__version__}\n")
