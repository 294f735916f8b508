"""An object store on loopback, with the bucket `s3://bucket`."""

import re
import subprocess
import sys

import fsspec
import pytest

from tests.processes import wait_until


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """Gives the variables with which other processes reach it too."""
    log = tmp_path_factory.mktemp("s3") / "log"
    # The server picks its port, so that no other program can take it first.
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "0"]
    address = re.compile(r"http://127\.0\.0\.1:\d+(?=\D)")
    with (
        log.open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        try:
            wait_until(lambda: server.poll() is not None or address.search(log.read_text()))
            assert server.poll() is None, log.read_text()
            url = address.search(log.read_text())[0]
            options = {"endpoint_url": url, "key": "a", "secret": "b"}
            patch.setitem(fsspec.config.conf, "s3", options)
            patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
            fsspec.filesystem("s3").mkdir("bucket")
            yield {
                "AWS_ENDPOINT_URL": url,
                "AWS_ACCESS_KEY_ID": "a",
                "AWS_SECRET_ACCESS_KEY": "b",
                "AWS_EC2_METADATA_DISABLED": "true",
                "TPDATE_TEST_S3_LOG": str(log),
            }
        finally:
            server.kill()
