// The panel beside the waterfall: what a stage or a span did, said and cost.

import { fill, h, icon, inBatches } from "../dom.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { notice, piiBadge, statusBadge } from "../widgets.js";
import { longText, readable } from "./text.js";
import { costOf, tokensOf } from "./waterfall-items.js";

// Keys that otel-koji adds to a summary, and that the panel shows as figures instead.
const ROLLED_UP =
  /^(llm_calls|(prompt|completion|embedding|cache_read|cache_write)_tokens|cost_(usd|partial)|(energy_kwh|carbon_kgco2eq)(_min|_max)?|pii)$/;

const ABOUT = {
  untraced:
    "Time in which no span was at work but the run's root. Put a span around what runs here.",
  outside: "Work outside every stage.",
  rest: "Outside every stage, with little time of its own.",
};
const MOST_PARTS = 6;

/** `item` is a row of the waterfall; see waterfall-items.js. */
export function itemPanel(item, loadSpan, scope) {
  const { spans, kind } = item;
  const calls = spans.filter((span) => span.usage);
  const isShown = ([key, value]) =>
    ROLLED_UP.test(key) && item.usage && (key === "pii" || item.usage[key] === value);
  const summary = Object.entries(item.summary).filter((entry) => !isShown(entry));
  const own = kind === "stage" && spans.find((span) => span.is_stage && !span.usage);
  const lone = kind !== "stage" && spans.length === 1 && !calls.length && spans[0];
  return [
    head(
      item.isPlace ? stageLink(item.name, scope) : item.name,
      item.stages.length > 0 && statusBadge(item.status),
      piiBadge(item.pii, true),
    ),
    h(
      "div.panel",
      ABOUT[kind] && h("p.muted", ABOUT[kind]),
      item.error != null && notice("bad", longText(item.error)),
      item.bars.length > 0 && figures(item),
      item.stages.length > 0 && timeInside(item),
      summary.length > 0 && h("div", h("h3", "Summary"), pairs(summary)),
      calls.length > 0 &&
        h(
          "div",
          h("h3", format.counted(calls.length, "call")),
          inBatches(calls, (call, place) => callFold(call, !place, loadSpan), 20, "calls"),
        ),
      own &&
        item.status !== "skipped" &&
        fold("Stage span", !calls.length, () => later(loadSpan(own), spanText)),
      lone && later(loadSpan(lone), spanText),
    ),
  ];
}

/** A stage's part of the critical path, among its calls, its other spans and itself. */
function timeInside({ spans, critical_ms }) {
  const parts = new Map();
  for (const span of spans.filter((each) => each.critical_ms > 0)) {
    const name = span.usage?.model ?? (span.is_stage && !span.usage ? "its own time" : span.step);
    parts.set(name, (parts.get(name) ?? 0) + span.critical_ms);
  }
  const ranked = [...parts].filter(([, ms]) => ms >= critical_ms / 100).sort((a, b) => b[1] - a[1]);
  const line = ([name, ms]) =>
    h(
      "div",
      h("span.clip", name),
      h("span.meter", h("i", { style: { width: `${(100 * ms) / critical_ms}%` } })),
      h("span.number", format.duration(ms)),
    );
  return (
    ranked.length > 1 &&
    h("div.inside", h("h3", "On the critical path"), ranked.slice(0, MOST_PARTS).map(line))
  );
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

function figures({ offset_ms, duration_ms, critical_ms, count, inside, usage }, withTimes = true) {
  const optional = (value) => value > 0 && format.count(value);
  const least = usage?.tokens_partial ? "≥ " : "";
  const all = [
    ["Duration", withTimes && format.duration(duration_ms)],
    ["Critical path", inside && format.duration(critical_ms)],
    ["Starts at", withTimes && offset_ms != null && format.duration(Math.round(offset_ms))],
    ["Repeats", count > 1 && format.count(count)],
    ["Cost", usage && (usage.cost_usd == null ? "unknown" : costOf(usage))],
    ["Tokens in", usage?.prompt_tokens != null && least + format.count(usage.prompt_tokens)],
    [
      "Tokens out",
      usage?.completion_tokens != null && least + format.count(usage.completion_tokens),
    ],
    [
      "First token",
      usage?.time_to_first_token_ms != null && format.duration(usage.time_to_first_token_ms),
    ],
    ["Tokens a second", optional(usage?.output_tokens_per_second)],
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
      call.error != null ? "failed" : `${tokensOf(call.usage)} tokens`,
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
    ({ role, text, reasoning }) => [
      reasoning && h("div.message.reasoning", h("div.role", "reasoning"), longText(reasoning, 600)),
      (text || !reasoning) && h(kind, h("div.role.clip", role), readable(text)),
    ];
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
