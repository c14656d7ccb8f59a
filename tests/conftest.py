from fusiond.cli import pin_blas

pin_blas()

import os  # noqa: E402
from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
import structlog  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """Real captures, recordings and their scorer. They belong to others, and are not part of the project."""
    folder = Path(os.environ.get("FUSIOND_REFERENCE", Path(__file__).parents[2] / "shared"))
    if not (folder / "recordings").is_dir():
        pytest.skip("the reference data is absent; FUSIOND_REFERENCE names its folder")
    return folder


@pytest.fixture(autouse=True)
def default_logging():
    yield
    structlog.reset_defaults()
