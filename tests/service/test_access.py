"""Keys, tenants and TLS on both ports, and reading runs back."""

import json
import time
from pathlib import Path

import grpc
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from msgspec.structs import replace

from otel_koji.errors import BadInput
from otel_koji_collector.service.access import Denied, TokenVerifier
from tests.support.certificates import write_certificate
from tests.support.collectors import EXPORT, Collector, body_of, cli
from tests.support.span_trees import START_MS, llm, span, stage, trace


def a_run(**options):
    return trace(span("root", stage("extract", llm())), **options)


def grpc_code(collector, **options):
    try:
        collector.send_grpc(body_of(a_run()), **options)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


def test_an_open_collector_refuses_foreign_hosts_and_origins(collector):
    def status(**headers):
        return collector.request("GET", "/v1/traces", headers=headers).status

    assert status() == status(Origin=collector.url) == status(Host="localhost:1") == 200
    assert status(Host="rebound.example") == status(Origin="http://other.example") == 403
    assert status(Origin="null") == status(Origin="http://127.0.0.1:1") == 403
    assert collector.post_otlp(b"", headers={"Origin": "http://other.example"}).status == 403


def test_the_first_key_closes_a_running_collector_and_revoking_it_does_not_reopen_it(collector):
    key = collector.create_key()
    assert collector.post_otlp(body_of(a_run())).status == 401
    assert collector.request("GET", "/metrics").status == 401
    assert collector.get("/healthz") == {"status": "ok"}
    assert grpc_code(collector) == grpc_code(collector, metadata=[("x-api-key", "okj_wrong")])
    assert grpc_code(collector) == "UNAUTHENTICATED"
    for header in (("x-api-key", key), ("authorization", f"Bearer {key}")):
        assert grpc_code(collector, metadata=[header]) == "OK"
        assert collector.post_otlp(body_of(a_run()), headers=dict([header])).status == 200
    assert len(collector.get("/v1/traces", key)["items"]) == 4
    assert not any(
        key.encode() in path.read_bytes() for path in Path(collector.db).parent.iterdir()
    )

    listing = cli("keys", "list", "--db", collector.db).stdout
    assert key not in listing
    cli("keys", "revoke", listing.splitlines()[1].split()[0], "--db", collector.db)
    assert grpc_code(collector, metadata=[("x-api-key", key)]) == "UNAUTHENTICATED"
    collector.get("/v1/traces", key, status=401)
    collector.get("/v1/traces", status=401)
    cli("keys", "revoke", "key_unknown", "--db", collector.db, status=1)


def test_one_tenant_can_neither_read_nor_alter_anothers_run_with_the_same_trace_id(tmp_path, db):
    with Collector(tmp_path, db=db) as collector:
        ours, theirs = collector.create_key("a"), collector.create_key("b")
        spans = a_run()
        path = f"/v1/traces/{spans[0].trace_id}"
        collector.send(spans, ours)
        before = collector.get(path, ours)
        collector.get(path, theirs, status=404)

        collector.send([replace(spans[0], status=2), replace(spans[2], span_id="f" * 16)], theirs)
        assert collector.get(path, ours) == before
        assert collector.get(path, theirs)["trace"]["status"] == "failed"
        assert collector.get("/v1/stats", ours)["total"]["errors"] == 0


def test_both_ports_speak_tls_and_a_forwarder_reaches_them_with_a_key(tmp_path):
    cert, private = write_certificate(tmp_path)
    with Collector(tmp_path / "tls", "--tls-cert", cert, "--tls-key", private, ca=cert) as secure:
        keys = [secure.create_key(tenant) for tenant in ("grpc", "http")]
        credentials = grpc.ssl_channel_credentials(cert.read_bytes())
        with grpc.secure_channel(secure.grpc, credentials) as channel:
            assert channel.unary_unary(EXPORT)(b"", metadata=[("x-api-key", keys[0])]) == b""
        assert secure.url.startswith("https://") and grpc_code(secure) == "UNAVAILABLE"

        forwards = [
            f"--forward=grpcs://{secure.grpc}?ca={cert}&header=X-API-Key:{keys[0]}",
            f"--forward={secure.url}?ca={cert}&header=Authorization:Bearer%20{keys[1]}",
        ]
        with Collector(tmp_path / "sender", *forwards) as sender:
            sender.send(a_run())
            sender.stop()
        assert [len(secure.get("/v1/traces", key)["items"]) for key in keys] == [1, 1]


def test_runs_are_listed_filtered_paged_and_summed(collector):
    for minute in range(5):
        collector.send(a_run(service=f"agent-{minute % 2}", start_ms=START_MS + minute * 60_000))

    first = collector.get("/v1/traces?agent_id=agent-0&status=success&limit=2")
    rest = collector.get("/v1/traces", agent_id="agent-0", cursor=first["next_cursor"])
    assert [row["started_at"][14:16] for row in first["items"] + rest["items"]] == [
        "04",
        "02",
        "00",
    ]
    assert rest["next_cursor"] is None
    window = {"since": "2026-04-17T12:01:00+02:00", "until": "2026-04-17T10:03:00Z"}
    assert len(collector.get("/v1/traces", model="gpt-4o-mini", **window)["items"]) == 2
    assert collector.get("/v1/traces", min_latency_ms=101)["items"] == []

    stats = collector.get("/v1/stats", by="stage", **window)
    (extract,) = stats["items"]
    assert (stats["total"]["runs"], extract["stage_name"], extract["prompt_tokens"]) == (
        2,
        "extract",
        20,
    )
    assert extract["p99_ms"] == pytest.approx(100, rel=0.01)
    assert extract["energy_kwh_min"] < extract["energy_kwh"] < extract["energy_kwh_max"]
    for name, value in (("limit", 0), ("since", "then"), ("status", "odd"), ("cursor", "x")):
        response = collector.request("GET", f"/v1/traces?{name}={value}")
        assert (response.status, name in response.json()["detail"]) == (400, True)


def test_a_short_id_that_names_several_runs_lists_them(collector):
    marks = {"koji.pipeline.name": "p", "koji.run.key": "trc_0000abcd"}
    for _ in range(2):
        collector.send(trace(span("p", stage("map"), attributes=marks)))

    reply = collector.get("/v1/traces/trc_0000abcd", status=300)
    assert [collector.get(path) for path in reply["matches"]] == reply["items"]
    assert len({line["otel_trace_id"] for line in reply["items"]}) == 2


SIGNER = ec.generate_private_key(ec.SECP256R1())
PEM = SIGNER.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
JWK = jwt.algorithms.ECAlgorithm.to_jwk(SIGNER.public_key())
CLAIMS = {"tenant_id": "acme", "exp": 2**33}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["pem", "base64", "jwk", "set", "private set"])
def test_a_public_key_verifies_in_each_form_and_never_serves_as_a_secret(tmp_path, form, encoding):
    bare = "".join(PEM.splitlines()[1:-1])
    private = jwt.algorithms.ECAlgorithm.to_jwk(SIGNER, as_dict=True)
    forms = {"pem": PEM, "base64": bare, "jwk": JWK, "set": f'{{"keys": [{JWK}]}}'}
    forms["private set"] = json.dumps({"keys": [private]})
    (tmp_path / "key").write_text(forms[form], encoding)
    verifier = TokenVerifier(tmp_path / "key", None, None)
    assert verifier.caller(jwt.encode(CLAIMS, SIGNER, "ES256")).tenant == "acme"
    with pytest.raises(Denied):
        verifier.caller(jwt.encode(CLAIMS, bare, "HS256"))


@pytest.mark.parametrize(
    "text",
    [
        "https://login.example/.well-known/jwks.json",
        f'// ours\n{{"keys": [{JWK}]}}',
        f"[{JWK}]",
        "ssh-ed25519 " + "A" * 68,
        '{"keys": [{"kty": "oct", "k": "YQ"}]}',
        '{"a":' * 5000,
    ],
    ids=["url", "comment", "list", "ssh", "short", "deep"],
)
def test_a_key_file_that_anyone_could_sign_with_or_nobody_can_read_is_refused(tmp_path, text):
    (tmp_path / "key").write_text(text)
    with pytest.raises(BadInput, match="--jwt-key"):
        TokenVerifier(tmp_path / "key", None, None)


@pytest.mark.parametrize("issuer", ["https://localhost/prod", "https://localhost/prod-eu-2", "p"])
def test_an_issuer_must_match_whole(tmp_path, issuer):
    (tmp_path / "key").write_text(secret := "a secret for this test, and long enough")
    verifier = TokenVerifier(tmp_path / "key", None, "https://localhost/prod-eu")

    def token(issuer):
        return jwt.encode({"tenant_id": "acme", "exp": time.time() + 60, "iss": issuer}, secret)

    assert verifier.caller(token("https://localhost/prod-eu")).tenant == "acme"
    with pytest.raises(Denied, match="issuer"):
        verifier.caller(token(issuer))
