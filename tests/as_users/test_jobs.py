"""The other tests have four devices and no optimisation, which hides what users meet."""

import os
import pathlib
import subprocess
import sys

import pytest

from tests.as_users.jobs import JOBS


@pytest.mark.as_users
@pytest.mark.parametrize("name", JOBS)
def test_on_one_device_with_all_cores_and_full_optimisation(name):
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_"))
    }
    subprocess.run(
        [sys.executable, "-m", "tests.as_users.jobs", name],
        cwd=pathlib.Path(__file__).parents[2],
        env=environment | {"JAX_PLATFORMS": "cpu"},
        timeout=600,
        check=True,
    )
