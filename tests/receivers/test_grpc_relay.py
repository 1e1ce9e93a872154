"""The relay changes one header and nothing else, however the bytes are cut."""

import asyncio
import socket
from contextlib import suppress

import hpack
from hypothesis import given
from hypothesis import strategies as st

from otel_koji_collector.receivers.grpc_relay import BadFrames, HeaderRewriter, relay_to

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
HEADERS = st.lists(
    st.tuples(
        st.sampled_from([b"grpc-encoding", b"x-api-key"]), st.sampled_from([b"zstd", b"k" * 300])
    ),
    max_size=4,
)


def frame(kind, flags, payload):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + (7).to_bytes(4) + payload


def in_pieces(data, size):
    rewriter = HeaderRewriter()
    return b"".join(rewriter.feed(data[at : at + size]) for at in range(0, len(data), size))


@given(st.lists(st.tuples(HEADERS, st.binary(max_size=50), st.booleans())), st.integers(1, 400))
def test_only_the_encoding_changes(calls, size):
    encoder, sent, expected = hpack.Encoder(), PREFACE, []
    for headers, body, plain in calls:
        block = encoder.encode(headers)
        if plain:
            sent += frame(1, 0x4, block)
        else:  # padded, with a priority, and continued
            sent += frame(1, 0x28, b"\2" + bytes(5) + block[:3] + bytes(2)) + frame(
                9, 0x4, block[3:]
            )
        sent += frame(0, 0x1, body)
        renamed = [(n, b"gzip" if (n, v) == (b"grpc-encoding", b"zstd") else v) for n, v in headers]
        expected += [(1, 0x4, renamed), (0, 0x1, body)]

    rest, received = in_pieces(sent, size).removeprefix(PREFACE), []
    while rest:
        end = 9 + int.from_bytes(rest[:3])
        payload = hpack.Decoder().decode(rest[9:end], raw=True) if rest[3] == 1 else rest[9:end]
        received.append((rest[3], rest[4], payload))
        rest = rest[end:]
    assert received == expected


@given(st.lists(st.builds(frame, st.sampled_from([0, 1, 9]), st.integers(0, 255), st.binary())))
def test_any_frames_are_relayed_the_same_in_any_pieces_or_refused(frames):
    outcomes = set()
    for size in (1, 10_000):
        outcome = None
        with suppress(BadFrames):
            outcome = in_pieces(PREFACE + b"".join(frames), size)
        outcomes.add(outcome)
    assert len(outcomes) == 1


def test_the_last_answer_arrives_though_a_ping_meets_a_server_that_has_gone(tmp_path, monkeypatch):
    def answer_and_leave_first(_, data):
        with listener.accept()[0] as server:
            server.sendall(b"the answer")
        return data

    async def ping():
        ours, theirs = socket.socketpair()
        relay = relay_to(socket.AF_UNIX, listener.getsockname())
        await asyncio.get_running_loop().connect_accepted_socket(relay, theirs)
        reader, writer = await asyncio.open_connection(sock=ours)
        writer.write(b"ping")
        heard = await asyncio.wait_for(reader.read(), 60)
        writer.close()
        return heard

    monkeypatch.setattr(HeaderRewriter, "feed", answer_and_leave_first)
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    with socket.create_server("grpcio", family=socket.AF_UNIX) as listener:
        assert asyncio.run(ping()) == b"the answer"
