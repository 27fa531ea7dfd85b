import importlib.metadata
import sys

import pytest

import jidad
from jidad.models.distributions import require_distrax
from jidad.runs import folder as storage


def test_a_run_records_the_version_of_tfp(saved):
    libraries = storage.read_record(saved).libraries
    assert libraries["tfp-nightly"] == importlib.metadata.version("tfp-nightly")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder of packages that hides the installed distrax and TensorFlow Probability."""
    require_distrax()
    for name in ("distrax", "tensorflow_probability"):
        monkeypatch.delitem(sys.modules, name)
    (tmp_path / "distrax.py").write_text("import tensorflow_probability")
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def test_the_clash_with_tensorflow_probability_gets_its_remedy(site):
    (site / "tensorflow_probability.py").write_text("import jax; jax.removed_long_ago")
    with pytest.raises(jidad.JidadError, match=r"tfp-nightly is missing.*pip install tfp-nightly"):
        require_distrax()
    metadata = site / "stable" / "tensorflow_probability-0.25.0.dist-info" / "METADATA"
    metadata.parent.mkdir(parents=True)
    metadata.write_text("Name: tensorflow-probability\nVersion: 0.25.0\n")
    sys.path.append(str(site / "stable"))
    with pytest.raises(jidad.JidadError, match=r"probability 0\.25\.0 is installed.*pip uninstall"):
        require_distrax()


def test_another_fault_is_not_blamed_on_the_clash(site):
    (site / "distrax.py").write_text("1 / 0")
    with pytest.raises(ZeroDivisionError):
        require_distrax()
