import re

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.services.home import service as home
from gridparley.services.utility import service as utility
from tests.support.environment import ROOT

GUIDE = (ROOT / "docs" / "field-pilot.md").read_text()


def test_the_guides_two_files_pass_their_checks(tmp_path, capsys, monkeypatch):
    provision(tmp_path / "pilot", Request(homes=["elm-12"]))
    texts = re.findall(r"```toml\n(.*?)```", GUIDE, re.DOTALL)
    for service, node, text in zip((utility, home), ("utility", "elm-12"), texts, strict=True):
        monkeypatch.setattr(service, "start_logging", lambda as_json: None)
        (folder := tmp_path / node).mkdir()
        (tmp_path / "pilot" / "nodes" / node).rename(folder / "bundle")
        for name in ("local-password", "ocpp-password", "page-secret"):
            (folder / name).write_text("a long secret\n")
        (folder / "node.toml").write_text(text.replace("/var/lib/gridparley", "state"))
        service.main(folder / "node.toml", check=True, json_logs=False)
    output = capsys.readouterr().out
    assert "is in order" in output
    assert "home elm-12" in output


def test_the_files_that_the_guide_installs_exist():
    paths = re.findall(r"/opt/gridparley/(deploy/\S+)", GUIDE)
    assert len(paths) == 4
    assert all((ROOT / path).is_file() for path in paths)
