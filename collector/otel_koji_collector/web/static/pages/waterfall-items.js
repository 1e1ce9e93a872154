// The server's rows, stages and spans as the one shape that the waterfall and its panel draw.
// An item has `spans`, all that it covers, and `inside`, the items or spans that open beneath it.

import * as format from "../format.js";

export const LOOP = 4; // a step that comes this often is a loop's

const BLANK = {
  stages: [],
  spans: [],
  bars: [],
  critical: [],
  critical_ms: 0,
  pii: [],
  summary: {},
};

export function itemsOf({ rows, stages, spans, total_ms }) {
  const within = Map.groupBy(spans, (span) => span.stage);
  const listed = new Set(rows.flatMap((row) => (row.kind === "outside" ? row.spans : [])));
  const unlisted = spans.filter((span, number) => span.stage == null && !listed.has(number));

  function ofStage(number) {
    const stage = stages[number];
    const own = within.get(number) ?? [];
    // The stage's row stands for its own span, unless that is a call or one of several attempts.
    const shown = own.filter((span) => !span.is_stage || span.usage || stage.attempts > 1);
    const start = stage.offset_ms;
    const end = stage.duration_ms == null ? total_ms : start + stage.duration_ms;
    const inside = folded(shown);
    const bars = start == null ? [] : [[start, end]];
    const shape = { kind: "stage", isPlace: true, count: stage.attempts, stages: [stage] };
    return { ...stage, ...shape, spans: own, inside, bars };
  }

  function ofRow(row) {
    if (row.kind === "stage") return ofStage(row.stages[0]);
    const item = { ...BLANK, ...row, isPlace: row.kind !== "rest" };
    if (row.kind === "repeats") {
      const inside = row.stages.map((number, turn) => ({ ...ofStage(number), turn: turn + 1 }));
      const all = inside.flatMap((stage) => stage.spans);
      const members = { stages: row.stages.map((number) => stages[number]), spans: all };
      // Repeats that call no model are a plain list, which may as well be open.
      const isLoop = spans.some((span) => span.usage) || row.usage != null;
      return { ...item, ...members, ...gathered(inside), inside, isLoop };
    }
    const own = row.kind === "rest" ? unlisted : row.spans.map((number) => spans[number]);
    const isMany = own.length > 1;
    return { ...item, ...gathered(own), spans: own, inside: isMany ? own : [], isLoop: true };
  }

  const items = rows.map(ofRow);
  // A stage's colour goes by its order, as in the list, but a loop's orders skip and would clash.
  const hasLoop = rows.some((row) => row.kind === "repeats");
  items.forEach((item, number) => (item.hue = hasLoop ? number + 1 : item.order));
  if (unlisted.length && !rows.some((row) => row.kind === "rest")) {
    const [name, inside] = unlisted.length > 1 ? ["(other spans)", unlisted] : ["(root span)", []];
    items.push({ ...BLANK, kind: "rest", name, spans: unlisted, inside });
  }
  return items;
}

const gathered = (members) => ({
  count: members.length,
  pii: [...new Set(members.flatMap((member) => member.pii))],
  error: members.findLast((member) => member.error != null)?.error,
});

/** A loop inside one stage: its turns have several steps, or a prompt that grows. */
function folded(spans) {
  const steps = Map.groupBy(spans, (span) => span.step);
  const repeated = [...steps.values()].filter((same) => same.length >= LOOP);
  if (repeated.length < 2 && !growingPrompts(spans)) return spans;
  return [...steps].map(([name, same]) => (same.length > 1 ? stepOf(name, same) : same[0]));
}

function stepOf(name, spans) {
  const calls = spans.flatMap((span) => span.usage ?? []);
  const sum = (members, key) => {
    const known = members.map((member) => member[key]).filter((value) => value != null);
    return known.length ? known.reduce((a, b) => a + b) : null;
  };
  const summed = ["prompt_tokens", "completion_tokens", "cache_read_tokens", "cost_usd"];
  const usage = calls.length > 0 && {
    ...Object.fromEntries(summed.map((key) => [key, sum(calls, key)])),
    cost_partial: calls.some((call) => call.cost_partial),
    tokens_partial: calls.some((call) => call.tokens_partial),
  };
  const drawn = spans.slice(0, 400); // more than a track has room for
  return {
    ...BLANK,
    ...gathered(spans),
    kind: "step",
    name,
    spans,
    inside: spans,
    usage,
    bars: drawn.map((span) => [span.offset_ms, span.offset_ms + span.duration_ms]),
    critical: drawn.flatMap((span) => span.critical),
    critical_ms: sum(spans, "critical_ms"),
    duration_ms: sum(spans, "duration_ms"),
  };
}

/** The chat calls among `spans`, in order, if there are a loop's worth and their prompts grew. */
function growingPrompts(spans) {
  const calls = spans
    .filter(({ usage }) => usage?.prompt_tokens > 0 && usage.kind !== "embedding")
    .sort((a, b) => a.offset_ms - b.offset_ms);
  const grew = calls.some(({ usage }) => usage.prompt_tokens > 1.2 * calls[0].usage.prompt_tokens);
  return calls.length >= LOOP && grew ? calls : null;
}

/** A partial cost is a floor, however small. */
export const costOf = ({ cost_usd: usd, cost_partial: isPartial }) =>
  format.cost(isPartial && usd > 0 && usd < 5e-7 ? 0 : usd, isPartial);

export function tokensOf(usage, isPartial = usage.tokens_partial) {
  const count = format.tokens(usage);
  return `${isPartial && count != null ? "≥ " : ""}${format.count(count)}`;
}
