"""Raw capture to S3's protocol, as moto serves it."""

import base64
import hashlib
import os
import secrets
from contextlib import closing

import boto3
import pytest
from moto.server import ThreadedMotoServer
from msgspec.structs import replace

from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.sinks.capture import open_capture
from otel_koji.sinks.s3 import S3Bucket
from otel_koji.urls import SinkUrl
from tests.support.collectors import Collector, cli_rows
from tests.support.receivers import Receiver
from tests.support.servers import HOST, free_port, wait_for
from tests.support.sink_cases import CORPUS_FILES, run_application, small_run, small_trace


class Bucket:
    """moto keeps its objects in this process, so they outlast `stop()` and `start()`."""

    def __init__(self):
        self._port, self._name = free_port(), secrets.token_hex(6)
        endpoint = f"http://{HOST}:{self._port}"
        self.url = f"s3://{self._name}/raw/?endpoint={endpoint}&region=us-east-1"
        self._client = boto3.Session().client("s3", endpoint_url=endpoint, region_name="us-east-1")

    def start(self):
        self._server = ThreadedMotoServer(HOST, self._port, verbose=False)
        self._server.start()

    def stop(self):
        self._server.stop()

    def create(self):
        self._client.create_bucket(Bucket=self._name)

    def objects(self):
        listed = self._client.list_objects_v2(Bucket=self._name).get("Contents", [])
        return {
            key: self._client.get_object(Bucket=self._name, Key=key)["Body"].read()
            for key in (item["Key"] for item in listed)
        }


@pytest.fixture
def bucket(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "testing")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    made = Bucket()
    made.start()
    yield made
    made.stop()


@pytest.mark.long
def test_the_bucket_holds_what_a_folder_would_under_the_keys_in_the_envelopes(bucket, tmp_path):
    bucket.create()
    cli_rows("convert", *CORPUS_FILES, "--capture", tmp_path / "raw")
    lines = cli_rows("convert", *CORPUS_FILES, "--capture", bucket.url)
    objects = bucket.objects()
    files = tmp_path.rglob("*.jsonl")
    assert objects == {str(path.relative_to(tmp_path)): path.read_bytes() for path in files}
    summaries = [stage["summary_json"] for line in lines for stage in line["trace"]["stages"]]
    named = {f"raw/{s[key]}" for s in summaries for key in s if key.startswith("raw_")}
    assert named == set(objects) != set()


def test_a_repeat_adds_nothing_and_neither_tenants_nor_colliding_ids_overwrite(bucket):
    run = small_run()
    twin = replace(small_run(), trace_id=run.trace_id)
    with closing(open_capture(bucket.url)) as capture:
        with pytest.raises(Unavailable, match="NoSuchBucket"):
            capture.write([run])
        bucket.create()
        capture.write([run, twin, run, replace(run, caller=Caller("acme"))])
    lines = {key: body.count(b"\n") for key, body in bucket.objects().items() if "prompt" in key}
    key = f"traces/{run.trace_id}/stage-06-extract-prompt.jsonl"
    assert lines == {f"raw/{key}": 2, f"raw/tenant-acme/{key}": 1}


def test_the_collector_outlasts_an_outage(bucket, tmp_path):
    bucket.create()
    bucket.stop()
    with Collector(tmp_path, "--capture", bucket.url) as collector:
        for _ in range(3):
            collector.send(small_trace())
        wait_for(lambda: collector.metric("delivery_errors_total"))
        bucket.start()
        wait_for(lambda: collector.metric("delivered_total") == 3)
    assert len(bucket.objects()) == 6


@pytest.mark.parametrize("manner", ["exits", "forks"])
@pytest.mark.long
def test_an_application_captures_in_process(bucket, manner):
    bucket.create()
    ids, log = run_application(manner, sinks=[], capture=bucket.url)
    assert sorted({key.split("/")[2] for key in bucket.objects()}) == ids
    assert "hunter2" not in log


def test_an_object_is_sent_with_the_checksum_that_object_lock_requires(bucket):
    with Receiver() as server:
        url = SinkUrl(f"s3://locked?endpoint={server.url}&region=us-east-1")
        with closing(S3Bucket(url)) as locked:
            locked.write("key", b"a line")

    [(_, headers, body)] = server.seen
    assert base64.b64decode(headers["content-md5"]) == hashlib.md5(body).digest()
