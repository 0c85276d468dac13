import os
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML
from support import REAL_DATA, ROOT

from orthofuse.pipeline import history
from orthofuse.pipeline.artifacts import MANIFEST, listed
from orthofuse.report.figures import style
from orthofuse.terminal import quiet_tools

quiet_tools()
for name in ("MLFLOW_TRACKING_URI", "PREFECT_API_URL"):
    os.environ.pop(name, None)
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for role in ("AUTHOR", "COMMITTER"):
    os.environ |= {f"GIT_{role}_NAME": "test", f"GIT_{role}_EMAIL": "test@example.invalid"}


def pytest_collection_modifyitems(items):
    """The drivers' files take longest, and would otherwise leave a core idle at the end."""
    items.sort(key=lambda item: item.path.parent.name != "drivers")


def pytest_runtest_setup(item):
    if item.get_closest_marker("realdata") and not REAL_DATA.is_dir():
        pytest.skip(f"the real data is not in {REAL_DATA}; set ORTHOFUSE_REAL_DATA")


@pytest.fixture(autouse=True, scope="session")
def every_report_is_declared_to_dvc():
    """A file that DVC does not know stays behind when an older commit is checked out."""
    stage, keep = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]["report"], history.keep
    declared = [Path(name).relative_to("reports") for entry in stage["outs"] + stage["metrics"] for name in entry]

    def check(reports):
        written = [*listed(reports), Path(MANIFEST)]
        unknown = [str(path) for path in written if not any(map(path.is_relative_to, declared))]
        assert not unknown, f"The report writes {unknown}. Add them to the outs of the stage report in dvc.yaml."
        keep(reports)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(history, "keep", check)
        yield


@pytest.fixture(autouse=True)
def quick_fonts(request, monkeypatch):
    """Embedding TrueType is half the cost of a figure, so only the report's tests and other processes do it."""
    if request.path.parent.name != "report":
        monkeypatch.setitem(style.SETTINGS, "pdf.fonttype", 3)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder, made the current one."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
