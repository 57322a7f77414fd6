import pytest

from tests.support.docker import Network, base_image, docker, require_engine
from tests.support.running import ROOT


@pytest.fixture(scope="session")
def base():
    require_engine()
    return base_image()


@pytest.fixture(scope="session")
def image(base):
    docker("build", "--build-arg", f"BASE_IMAGE={base}", "--tag", tag := "exact-grappa-test", ROOT)
    return tag


@pytest.fixture
def network(image, tmp_path):
    yield (private := Network(image, tmp_path))
    private.close()
