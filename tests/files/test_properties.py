"""Properties of the readers, over generated spans and generated damage."""

import json
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from otel_koji.files import streams, text
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.spans.record import Event, Link, Origin, Span
from tests.support import span_files as files
from tests.support.span_files import by_id, read

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)

texts = st.text(
    st.characters(codec="utf-8", exclude_characters="\0"), max_size=8
) | st.sampled_from(['{"resourceSpans":[', "\n{\n", '\\"', "]}", "\ufeff"])
scalars = texts | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False)
values = st.recursive(
    scalars | st.none() | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=4,
)
attributes = st.dictionaries(texts, values, max_size=3)
times = st.integers(0, 2**64 - 1)
trace_ids = st.integers(1, 2**128 - 1).map("{:032x}".format)
span_ids = st.integers(1, 2**64 - 1).map("{:016x}".format)
spans = st.builds(
    Span,
    trace_ids,
    span_ids,
    st.just("") | span_ids,
    texts,
    times,
    times,
    attributes,
    st.builds(Origin, attributes, texts, texts, attributes, texts, texts),
    st.integers(0, 5),
    st.integers(0, 2),
    texts,
    st.integers(0, 2**32 - 1),
    st.lists(st.builds(Event, texts, times, attributes), max_size=2).map(tuple),
    st.lists(st.builds(Link, trace_ids, span_ids, attributes), max_size=2).map(tuple),
)
span_lists = st.lists(spans, min_size=1, max_size=3, unique_by=lambda span: span.span_id)
edits = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 20),
        st.binary(max_size=3) | st.sampled_from([b"\n", b'"', b"{", b"]", b",", b"\\", b"null"]),
    ),
    min_size=1,
    max_size=3,
)
THREE = [files.span(n) for n in (1, 2, 3)]


def damaged(data, changes):
    for place, removed, added in changes:
        at = int(place * len(data))
        data = data[:at] + added + data[at + removed :]
    return data


def read_in_chunks(data, size):
    with mock.patch.object(streams, "CHUNK", size), mock.patch.object(text, "CHUNK", size):
        return read(data)


@seeded
@given(span_lists, st.integers(1, 200))
def test_any_spans_survive_every_otlp_form_in_chunks_of_any_size(sent, size):
    for form, write in files.OTLP_FORMS.items():
        found, problems = read_in_chunks(write(sent), size)

        assert (by_id(found), problems) == (by_id(sent), []), form


@seeded
@given(texts, st.dictionaries(texts.map("x{}".format), scalars, max_size=4), st.integers(0, 10**9))
def test_plain_spans_survive_the_jaeger_and_console_forms(name, plain, microseconds):
    sent = files.span(1, name=name, attributes=plain)
    sent = replace(sent, end_ns=sent.start_ns + microseconds * 1000)

    assert read(files.jaeger([sent])) == read(files.console([sent])) == ([sent], [])


@settings(seeded, max_examples=500)
@given(st.sampled_from(list(files.FORMS)), edits, st.integers(1, 200))
def test_damage_never_raises_and_chunk_borders_do_not_change_the_spans(form, changes, size):
    data = damaged(files.FORMS[form](THREE), changes)
    found, problems = read(data)
    found_in_chunks, problems_in_chunks = read_in_chunks(data, size)

    assert repr(found_in_chunks) == repr(found)
    assert sorted(problems_in_chunks) == sorted(problems)
    assert len(otlp_proto.decode(files.protobuf(found)).spans) == len(found)


@settings(seeded, max_examples=500)
@given(edits)
def test_damage_to_one_line_stays_on_that_line(changes):
    first, middle, last = (files.lines([span]) for span in THREE)
    middle = damaged(middle.strip(), changes).replace(b"\n", b" ").replace(b"\r", b" ")
    found, problems = read(first + middle + b"\n" + last)

    assert (found[0], found[-1]) == (THREE[0], THREE[2])
    # A bracket left open can be noticed only where the file ends.
    assert all(x.startswith("a:2: ") or x == "a:3: the JSON is cut short" for x in problems)


@seeded
@given(span_lists, st.sampled_from([None, 0, 1, "\t"]), st.booleans())
def test_the_streaming_reader_agrees_with_the_whole_body_reader(sent, indent, sort_keys):
    body = json.dumps(otlp_json.write_request(sent), indent=indent, sort_keys=sort_keys).encode()

    assert read(body) == tuple(otlp_json.decode(body))
