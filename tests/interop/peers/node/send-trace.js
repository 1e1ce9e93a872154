// Sends one small LLM trace with the stock OTLP/HTTP JSON exporter, and prints its trace id.
// Headers and compression come from the usual OTEL_EXPORTER_OTLP_* variables.
import { ROOT_CONTEXT, SpanKind, trace } from "@opentelemetry/api";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { resourceFromAttributes } from "@opentelemetry/resources";
import { BasicTracerProvider, BatchSpanProcessor } from "@opentelemetry/sdk-trace-base";

const url = process.argv[2];
if (!url) {
  console.error("usage: node send-trace.js http://127.0.0.1:4318/v1/traces");
  process.exit(2);
}

const provider = new BasicTracerProvider({
  resource: resourceFromAttributes({ "service.name": "node-app" }),
  spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter({ url }))],
});
const tracer = provider.getTracer("node-app");

const root = tracer.startSpan("answer question");
const attributes = {
  "gen_ai.operation.name": "chat",
  "gen_ai.provider.name": "openai",
  "gen_ai.request.model": "gpt-4o-mini",
  "gen_ai.request.temperature": 0.5,
  "gen_ai.response.finish_reasons": ["stop"],
  "gen_ai.usage.input_tokens": 12,
  "gen_ai.usage.output_tokens": 5,
};
const underRoot = trace.setSpan(ROOT_CONTEXT, root);
tracer.startSpan("chat gpt-4o-mini", { kind: SpanKind.CLIENT, attributes }, underRoot).end();
root.end();

// A refused export rejects here, so the exit status tells whether the spans were accepted.
await provider.forceFlush();
await provider.shutdown();
console.log(root.spanContext().traceId);
