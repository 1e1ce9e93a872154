// The panel beside the waterfall: what a stage or a span did, said and cost.

import { fill, h, icon, inBatches } from "../dom.js";
import * as format from "../format.js";
import { notice, piiBadge, statusBadge } from "../widgets.js";
import { longText, readable } from "./text.js";

// Keys that otel-koji adds to a summary, and that the panel shows as figures instead.
const ROLLED_UP =
  /^(llm_calls|(prompt|completion|embedding|cache_read|cache_write)_tokens|cost_(usd|partial)|(energy_kwh|carbon_kgco2eq)(_min|_max)?|pii)$/;

export function stagePanel(stage, spans, loadSpan) {
  const calls = spans.filter((span) => span.usage);
  const isShown = ([key, value]) =>
    ROLLED_UP.test(key) && stage.usage && (key === "pii" || stage.usage[key] === value);
  const summary = Object.entries(stage.summary).filter((entry) => !isShown(entry));
  const own = spans.find((span) => span.is_stage && !span.usage);
  return [
    head(stage.name, stage.status && statusBadge(stage.status), piiBadge(stage.pii, true)),
    h(
      "div.panel",
      stage.isOutside &&
        h(
          "p.muted",
          `${format.counted(spans.length, "span")} in no stage, such as the run's root.`,
        ),
      stage.error != null && notice("bad", longText(stage.error)),
      stage.offset_ms != null && figures(stage),
      summary.length > 0 && h("div", h("h3", "Summary"), pairs(summary)),
      calls.length > 0 &&
        h(
          "div",
          h("h3", format.counted(calls.length, "call")),
          inBatches(calls, (call, place) => callFold(call, !place, loadSpan), 20, "calls"),
        ),
      own &&
        stage.status !== "skipped" &&
        fold("Stage span", !calls.length, () => later(loadSpan(own), spanText)),
    ),
  ];
}

export function spanPanel(span, loadSpan) {
  return [
    head(
      span.name,
      h("span.kind", { "data-kind": span.kind }, span.kind ?? "span"),
      piiBadge(span.pii, true),
    ),
    h(
      "div.panel",
      span.error != null && notice("bad", longText(span.error)),
      figures(span),
      later(loadSpan(span), spanText),
    ),
  ];
}

const head = (name, ...badges) => h("div.card-head", h("h2.clip", name), h("div.actions", badges));

function figures({ offset_ms, duration_ms, usage }, withTimes = true) {
  const optional = (value) => value > 0 && format.count(value);
  const all = [
    ["Duration", withTimes && format.duration(duration_ms)],
    ["Starts at", withTimes && format.duration(Math.round(offset_ms))],
    [
      "Cost",
      usage &&
        (usage.cost_usd == null ? "unknown" : format.cost(usage.cost_usd, usage.cost_partial)),
    ],
    ["Tokens in", usage?.prompt_tokens != null && format.count(usage.prompt_tokens)],
    ["Tokens out", usage?.completion_tokens != null && format.count(usage.completion_tokens)],
    ["Cache read", optional(usage?.cache_read_tokens)],
    ["Cache write", optional(usage?.cache_write_tokens)],
    ["Embedded", optional(usage?.embedding_tokens)],
    ["Energy, est.", usage?.energy_kwh != null && format.energyRange(usage)],
    ["Model", withTimes && usage?.model],
    ["Finish", usage?.finish_reason],
  ];
  return h(
    "dl.facts",
    all.map(([name, value]) => value && h("div", h("dt", name), h("dd", value))),
  );
}

function callFold(call, isOpen, loadSpan) {
  const title = [
    h(call.error != null ? "span.clip.bad" : "span.clip", call.usage.model ?? call.name),
    piiBadge(call.pii),
    h(
      "span.aside",
      call.error != null ? "failed" : `${format.count(format.tokens(call.usage))} tokens`,
      ` · ${format.duration(call.duration_ms)}`,
    ),
  ];
  const body = () => [
    call.error != null && notice("bad", longText(call.error)),
    later(
      loadSpan(call),
      ({ content }) => conversation(content) ?? h("p.muted", "No text was recorded."),
    ),
    figures(call, false),
  ];
  return fold(title, isOpen, body);
}

/** Its content is made when it is first opened. */
function fold(title, isOpen, make) {
  const body = h("div.panel");
  const element = h("details.fold", { open: isOpen }, h("summary", icon("chevron"), title), body);
  element.addEventListener("toggle", () => fill(body, make()), { once: true });
  return element;
}

function later(promise, draw) {
  const holder = h("div.stack", h("p.muted", "Loading…"));
  promise.then(
    (value) => fill(holder, draw(value)),
    (error) => fill(holder, h("p.bad", error.message)),
  );
  return holder;
}

function spanText({ content, attributes, resource, events }) {
  const listed = (title, values) => {
    const entries = Object.entries(values);
    return (
      entries.length > 0 &&
      fold([title, h("span.aside", format.count(entries.length))], false, () => pairs(entries))
    );
  };
  const drawEvent = ({ name, attributes }) =>
    h("div", h("h3", name), pairs(Object.entries(attributes)));
  return [
    conversation(content),
    listed("Attributes", attributes),
    events.length > 0 &&
      fold(["Events", h("span.aside", format.count(events.length))], false, () =>
        inBatches(events, drawEvent, 20, "events"),
      ),
    listed("Resource", resource),
  ];
}

function conversation({ input, output, input_messages, output_messages }) {
  const side = (messages, role, text) =>
    messages.length ? messages : text ? [{ role, text }] : [];
  const draw =
    (kind) =>
    ({ role, text }) =>
      h(kind, h("div.role.clip", role), readable(text));
  const [asked, answered] = [
    side(input_messages, "input", input),
    side(output_messages, "output", output),
  ];
  if (!asked.length && !answered.length) return null;
  return [
    inBatches(asked, draw("div.message"), 20, "messages"),
    inBatches(answered, draw("div.message.answer"), 20, "messages"),
  ];
}

function pairs(entries) {
  const spelled = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  return h(
    "dl.pairs",
    inBatches(
      entries,
      ([key, value]) => h("div", h("dt", key), h("dd", longText(spelled(value), 300))),
      100,
      "entries",
    ),
  );
}
