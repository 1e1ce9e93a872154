// On a run's page: what each call's prompt was made of, and why a call missed the cache.

import { link } from "../address.js";
import { fill, h } from "../dom.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { card } from "../widgets.js";
import { KINDS, keyOf, paletteOf, spotDiff } from "./sources.js";

const MOST_BARS = 120;
const MOST_NUMBERED = 24;
const MOST_SOURCES = 9;
const MOST_MISSES = 4;

/** It reads the run's text and a few earlier runs, so it arrives after the page. */
export function promptsCard(run, onSelect, signal) {
  const holder = h("div", { hidden: true });
  const spans = new Map(run.spans.map((span) => [span.id, span]));
  const select = ({ span_id }) => spans.has(span_id) && onSelect(spans.get(span_id), true);
  function draw({ sources, calls }) {
    if (!calls.length) return;
    const colorOf = paletteOf(sources);
    const sorted = calls.map((call) => call.prompt_tokens).sort((a, b) => a - b);
    const sizes = [sorted[0], sorted.at(-1)].map((size) => format.count(size));
    const extent = `${sizes.join(" to ")} tokens over ${calls.length} calls`;
    fill(
      holder,
      card(
        "What each prompt was made of",
        h("span.muted", calls.length > 1 ? extent : `${sizes[0]} tokens`),
        chart(calls, sources, colorOf, select),
        legend(sources, calls, colorOf),
        misses(calls, run.summary, select),
      ),
    );
    holder.hidden = false;
  }
  get(`/ui/runs/${run.summary.run_id}/prompts`, {}, signal).then(draw, () => {});
  return holder;
}

function chart(calls, sources, colorOf, select) {
  const top = calls.reduce((most, call) => Math.max(most, call.prompt_tokens), 0);
  const every = Math.ceil(calls.length / MOST_BARS);
  const ranks = new Map(sources.map((source, rank) => [keyOf(source), rank]));
  // What is unknown usually comes first in a prompt, so it lies at the bottom of a bar.
  const place = (source) => (source.kind === "unknown" ? -1 : KINDS.indexOf(source.kind));
  const inOrder = (a, b) => place(a) - place(b) || ranks.get(keyOf(a)) - ranks.get(keyOf(b));
  const height = (tokens) => `${(100 * tokens) / top}%`;
  function bar(call, index) {
    const summary = [
      `Call ${index + 1}: ${format.count(call.prompt_tokens)} tokens in`,
      call.cache_read_tokens && `${format.count(call.cache_read_tokens)} from cache`,
      call.cost_usd && format.cost(call.cost_usd),
    ];
    const lines = [
      summary.filter(Boolean).join(", "),
      ...call.sources.map(({ label, tokens }) => `${label}: ${format.count(tokens)}`),
      call.miss?.text,
    ].filter(Boolean);
    const slice = (source) =>
      h("i", { style: { height: height(source.tokens), background: colorOf(source) } });
    return h(
      call.miss?.is_avoidable ? "button.missed" : "button",
      { title: lines.join("\n"), "aria-label": lines.join(". "), onclick: () => select(call) },
      call.sources.toSorted(inOrder).map(slice),
      call.cache_read_tokens > 0 &&
        h("span.cached", { style: { height: height(call.cache_read_tokens) } }),
      h("span.turn", calls.length <= MOST_NUMBERED && String(index + 1)),
    );
  }
  return h(
    "div.prompts",
    h("span.muted.scale", format.compact(top)),
    calls.map((call, index) => index % every === 0 && bar(call, index)),
  );
}

function legend(sources, calls, colorOf) {
  const cost = sources.reduce((sum, source) => sum + source.cost_usd, 0);
  const inPrompts = sources.filter(({ kind }) => kind !== "output" && kind !== "reasoning");
  const entry = (source) =>
    h(
      "li",
      h("i", { style: { background: colorOf(source) } }),
      h("span.clip", source.label),
      cost > 0 && h("span.muted", `${format.percent(source.cost_usd / cost)} of cost`),
    );
  return h(
    "div.places",
    h(
      "ul",
      inPrompts.slice(0, MOST_SOURCES).map(entry),
      calls.some((call) => call.cache_read_tokens) && h("li", h("i.cached"), "read from cache"),
    ),
  );
}

/** Calls that missed for the same reason are told once. */
function misses(calls, { agent_id }, select) {
  const groups = new Map();
  calls.forEach((call, index) => {
    if (!call.miss || call.miss.reason === "too_short") return;
    const key = `${call.miss.reason} ${call.miss.spot?.where}`;
    if (!groups.has(key)) groups.set(key, { call, numbers: [] });
    groups.get(key).numbers.push(index + 1);
  });
  const told = [...groups.values()].toSorted(
    (a, b) => b.call.miss.is_avoidable - a.call.miss.is_avoidable,
  );
  return told.slice(0, MOST_MISSES).map(({ call, numbers }) => {
    const { reason, text, spot, is_avoidable } = call.miss;
    const which =
      numbers.length > 4
        ? format.counted(numbers.length, "call")
        : `Call${numbers.length > 1 ? "s" : ""} ${numbers.join(", ")}`;
    return h(
      is_avoidable ? "div.miss.avoidable" : "div.miss",
      h(
        "p",
        h("button.strong", { onclick: () => select(call) }, which),
        reason === "unreported" ? ": " : " missed the cache. ",
        text,
        is_avoidable && [" ", h("a", { href: link("savings", { agent_id }) }, "What it costs")],
      ),
      spotDiff(spot),
    );
  });
}
