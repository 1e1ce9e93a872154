import { h } from "../dom.js";
import * as format from "../format.js";
import { card, copyButton, heading, notice, withCode } from "../widgets.js";

/** Spans have arrived, and made no run: why not, and what would fix it. */
export const whyNoRun = (reasons = []) =>
  reasons.map(({ traces, names, meaning, remedy }) =>
    notice(
      "warn",
      h(
        "p",
        h("strong", `${format.counted(traces, "trace")} arrived and made no run`),
        names.length > 0 &&
          `, such as ${names
            .slice(0, 3)
            .map((name) => `“${name}”`)
            .join(", ")}`,
        ". ",
        withCode(meaning),
      ),
      h("p", withCode(remedy), " For more, run ", h("code", "otel-koji doctor"), "."),
    ),
  );

/** What an empty store shows: how to send the first trace. */
export function welcome({ tenant }, reasons) {
  const endpoint = new URL(".", location.href).href.slice(0, -1); // with any prefix of a proxy
  const variables = [
    `export OTEL_EXPORTER_OTLP_ENDPOINT=${endpoint}`,
    "export OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf",
    ...(tenant ? ["export OTEL_EXPORTER_OTLP_HEADERS=x-api-key=$API_KEY"] : []),
  ];
  const headers = tenant ? ', headers={"x-api-key": os.environ["API_KEY"]}' : "";
  const python = `${tenant ? "import os\n" : ""}import otel_koji
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

exporter = OTLPSpanExporter("${endpoint}/v1/traces"${headers})
provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(exporter))
trace.set_tracer_provider(provider)

with otel_koji.pipeline("hello", agent_id="my-agent") as run:
    with run.stage("extract"):
        pass  # any instrumented model call`;
  const way = (title, code) =>
    card(
      title,
      copyButton("Copy", () => code),
      h("pre.code", { tabindex: 0 }, code),
    );
  return h(
    "div.welcome",
    heading("Send your first trace", h("span.live", "Listening")),
    h("p.muted", "No run has arrived yet. This page changes by itself when one does."),
    reasons,
    way("From an app that has OpenTelemetry", variables.join("\n")),
    way("From Python, with named stages", python),
    way("Or look around with sample runs", "otel-koji demo"),
  );
}
