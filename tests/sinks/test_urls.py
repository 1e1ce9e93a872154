import select
import socket
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otel_koji.errors import BadInput
from otel_koji.settings import Settings
from otel_koji.sinks import open_sink
from otel_koji.sinks.capture import open_capture
from otel_koji.urls import SinkUrl, split_urls

HOST = "127.0.0.1:1"


@pytest.mark.parametrize(
    "url",
    [
        f"postgresql://ann:hunter2@{HOST}/db",
        f"postgresql://ann:a?b=hunter2@{HOST}/db",
        f"mongodb://ann:a@b/hunter2@{HOST}/db",
        f"koji+postgresql://{HOST}/db?password=hunter2",
        f"kafka://{HOST}/runs?sasl.password=hunter2",
        f"https://hunter2@{HOST}/hook",
        f"https://{HOST}/services/T1/hunter2hunter2hunter2",
        f"https://{HOST}/hook?code=hunter2hunter2",
        f"otlp+grpcs://{HOST}?header=Authorization:Bearer%20hunter2",
    ],
)
def test_a_secret_is_in_no_label_identity_or_message(url):
    parsed = SinkUrl(url)
    assert HOST in str(parsed)
    assert "hunter2" not in f"{parsed} {parsed.identity} {parsed.scrub(f'cannot use {url}')}"


@given(st.text(st.characters(codec="utf-8", exclude_characters="@"), max_size=12))
def test_any_password_is_hidden(part):
    url = f"mongodb://ann:pw{part}hunter2@{HOST}/db?w=1"
    parsed = SinkUrl(url)
    assert parsed.identity == f"mongodb://ann:***@{HOST}/db?w=1"
    assert "hunter2" not in parsed.scrub(url)


def test_a_new_password_is_the_same_destination_and_a_new_hook_is_another():
    def identities(template):
        return {SinkUrl(template.format(letter * 20)).identity for letter in "AB"}

    assert len(identities("kafka://ann:{}@broker/runs")) == 1
    assert len(identities("https://host/hook?header=Authorization:{}")) == 1
    assert len(identities("https://host/hooks/{}")) == 2
    assert len(identities("https://host/hook?channel={}")) == 2


def test_a_list_of_sinks_is_not_split_between_the_hosts_of_one():
    urls = [
        "kafka://one:9092,two:9092/runs",
        "mongodb://one:27017,two:27017,three/db",
        "otlp+grpc://host:4317",
        "parquet:lake",
        "console",
    ]
    assert split_urls(",".join(urls)) == urls


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (f"redis://ann:hunter2@{HOST}", "starts with one of"),
        (f"kafka://ann:hunter2@{HOST}", "TOPIC"),
        (f"kafka://ann:hunter2@{HOST}/runs?lingr.ms=1", "lingr.ms"),
        (f"kafka://ann:hunter2@{HOST}/runs?security.protocol=hunter2", "security.protocol"),
        (f"kafka://{HOST}/runs?acks=0", "must be confirmed"),
        (f"kafka://{HOST}/runs?format=xml", "format must be"),
        (f"mongodb://ann:hunter2@{HOST}/?w=0", "must be confirmed"),
        (f"mongodb://ann:hunter2@{HOST}/?colection=x", "Unknown option"),
        (f"mongodb://ann:hunter2/x@{HOST}/", "%2F"),
        (f"mongodb://ann:hunter2%zz@{HOST}/", "escaped"),
        (f"koji+postgresql://ann:hunter2@{HOST}/db?tenant_id=acme", "must be a UUID"),
        (f"koji+postgresql://ann:hunter2@{HOST}/db?format=koji", "unknown option"),
        (f"koji+postgresql://ann:a@hunter2@{HOST}/db", "%40"),
        (f"koji+postgresql://ann:a/hunter2@{HOST}/db", "%2F"),
        ("https://ann:hunter2@/hook", "host or port"),
        ("https://ann:hunter2@127.0.0.1:port/hook", "host or port"),
        (f"https://{HOST}/?header=hunter2", "Name:value"),
        (f"https://{HOST}/?ca=missing.pem", "ca, cert or key"),
        (f"otlp+grpc://{HOST}?format=xml", "stages"),
        (f"otlp+grpc://{HOST}?token=hunter2", "unknown option"),
        ("otlp+grpc:", "HOST:PORT"),
        ("parquet:", "local path"),
        ("parquet:s3://bucket/lake", "local path"),
        ("parquet:lake?format=calls", "unknown option"),
        ("ducklake:postgres:dbname=x password=hunter2", "DuckDB file"),
    ],
)
def test_a_bad_url_is_refused_with_its_cause_and_without_its_secret(url, cause, capfd):
    with pytest.raises(BadInput, match=cause) as refusal:
        open_sink(url, Settings())
    assert "hunter2" not in f"{refusal.value} {capfd.readouterr()}"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("gs://bucket", "folder or to s3://"),
        ("s3://id:hunter2@bucket/raw", "credentials"),
        ("s3://bucket?endpoint=minio", "endpoint must be"),
    ],
)
def test_a_bad_capture_url_is_refused(url, cause):
    with pytest.raises(BadInput, match=cause) as refusal:
        open_capture(url)
    assert "hunter2" not in str(refusal.value)


def test_opening_a_sink_neither_connects_nor_makes_a_file(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        host = f"127.0.0.1:{server.getsockname()[1]}"
        schemes = "koji+postgresql", "kafka", "mongodb", "http", "otlp+grpc", "otlp+http"
        urls = [f"{scheme}://{host}/runs" for scheme in schemes]
        urls += f"kafka://{host}/runs?linger.ms=1", f"parquet:{tmp_path}", f"ducklake:{tmp_path}/x"
        sinks = [open_sink(url, Settings()) for url in urls]
        sinks.append(open_capture(f"s3://bucket?endpoint=http://{host}"))
        assert select.select([server], [], [], 0.5)[0] == []
        for sink in sinks:
            sink.close()
    assert list(tmp_path.iterdir()) == []


_WITHOUT_DRIVERS = """
import sys
sys.modules.update(dict.fromkeys(["psycopg", "confluent_kafka", "pymongo", "duckdb", "boto3"]))
from otel_koji import KojiSpanProcessor

for url in sys.argv[1:]:
    try:
        KojiSpanProcessor([], capture=url) if url.startswith("s3") else KojiSpanProcessor(url)
        print("nothing")
    except ValueError as error:
        print(str(error).partition("pip install ")[2])
"""


def test_a_missing_driver_names_its_extra():
    needs = {
        f"koji+postgresql://{HOST}/db": "'.[postgres]'",
        f"kafka://{HOST}/runs": "'.[kafka]'",
        f"mongodb://{HOST}": "'.[mongo]'",
        "parquet:lake": "'.[lake]'",
        "ducklake:traces.ducklake": "'.[lake]'",
        "s3://bucket": "'.[lake]'",
        f"http://{HOST}": "nothing",
        f"otlp+grpc://{HOST}": "nothing",
    }
    output = subprocess.check_output([sys.executable, "-c", _WITHOUT_DRIVERS, *needs], text=True)
    assert output.splitlines() == list(needs.values())
