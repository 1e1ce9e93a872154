"""The trial that every sink goes through: its server crashes while a collector is feeding it."""

from tests.support.collectors import Collector, cli_rows
from tests.support.servers import wait_for
from tests.support.sink_cases import corpus_spans


def feed_through_a_crash(folder, server, url, poison):
    """Send the corpus and the trace `poison`, which alone must be set aside. Return the log."""
    traces = {}
    for span in corpus_spans():
        traces.setdefault(span.trace_id, []).append(span)
    traces = list(traces.values())
    with Collector(folder, "--sink", url) as collector:

        def table(name):
            return cli_rows("sql", "--db", collector.db, "--json", f"SELECT * FROM {name}")

        for spans in traces[:8]:
            collector.send(spans)
        wait_for(lambda: collector.metric("delivered_total"), 60, "the first delivery")
        server.kill()
        for spans in [*traces[8:16], poison]:
            collector.send(spans)
        wait_for(lambda: collector.metric("delivery_errors_total"), 60, "a failed delivery")
        server.start()
        for spans in traces[16:]:
            collector.send(spans)
        wait_for(lambda: not table("koji_outbox"), 120, "the backlog to be delivered")
        assert wait_for(lambda: collector.metric("refused_total")) == 1
        metrics = collector.request("GET", "/metrics").data.decode()
        collector.stop()
    (aside,) = table("set_aside")
    assert aside["trace_id"] == poison[0].trace_id
    return f"{collector.log} {metrics} {aside}"
