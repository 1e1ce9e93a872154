// What would lower the bill, where the cost came from, and how well the cache works.

import { link } from "../address.js";
import { h, inBatches } from "../dom.js";
import { scopeFields, scopeOf } from "../filters.js";
import * as format from "../format.js";
import { stageLink } from "../links.js";
import { get } from "../requests.js";
import { blank, card, emptyCard, heading, orRefusal, table, tile, withCode } from "../widgets.js";
import { paletteOf, spotDiff } from "./sources.js";

const MOST_ROWS = 12;
const TITLES = {
  cache_prefix_changes: "Prefix changes",
  cache_not_used: "Cache not used",
  cache_expired: "Cache lifetime",
  unused_tools: "Unused tools",
  large_tool_result: "Large tool result",
  repeated_call: "Repeated call",
};

/** An estimate deserves fewer digits than a bill. */
export const dollars = (usd) =>
  usd >= 20 ? `$${format.count(usd)}` : usd >= 0.1 ? `$${usd.toFixed(2)}` : format.cost(usd);

export async function savingsPage({ params, context, signal }) {
  const scope = scopeOf(params);
  return [
    heading("Savings", scopeFields(params, context)),
    await orRefusal(get("/v1/savings", scope, signal), (report) =>
      report.calls
        ? [
            totals(report),
            advice(report, scope),
            h("div.side-by-side", sources(report), cacheRates(report, scope)),
            unseen(report),
          ]
        : emptyCard("No run in this range called a model"),
    ),
  ];
}

function totals({ runs, calls, cost_usd, truncated, items, cache }) {
  const sum = (rows, key) => rows.reduce((total, row) => total + row[key], 0);
  const [saving, monthly] = [sum(items, "saving_usd"), sum(items, "monthly_usd")];
  const reported = cache.filter(({ hit_rate }) => hit_rate != null);
  const prompts = sum(reported, "prompt_tokens");
  return h(
    "dl.tiles",
    tile(
      "Runs read",
      format.count(runs),
      truncated ? "the newest that match" : format.counted(calls, "model call"),
    ),
    tile("Their cost", format.cost(cost_usd)),
    tile(
      "Could be saved",
      dollars(saving),
      saving > 0 && `${format.percent(saving / cost_usd)} of the bill`,
    ),
    monthly > 0 && tile("In a month", dollars(monthly), "at this rate"),
    tile(
      "Read from cache",
      format.percent(prompts ? sum(reported, "cache_read_tokens") / prompts : null),
      "of prompt tokens",
    ),
  );
}

function advice({ items }, scope) {
  if (!items.length)
    return h(
      "div.card",
      blank("Nothing to cut", h("p", "No change was found that would save 5% of an agent's cost.")),
    );
  return card(
    "What would save money",
    items.length > 1 && h("span.muted.wide", "No dollar is counted twice"),
    inBatches(items, (item) => savingItem(item, scope), MOST_ROWS, "items"),
  );
}

function savingItem(item, scope) {
  const { agent_id, spot } = item;
  // The quote is drawn beneath the sentence instead.
  const quoted = spot && item.evidence.indexOf(': "');
  const hasOneQuote = quoted > 0 && !item.evidence.includes(" They also differ in ");
  const example = (run) => h("a.mono", { href: link(`runs/${run.run_id}`) }, run.trace_id);
  return h(
    "article.saving",
    h(
      "div.amount",
      h("span.figure", dollars(item.saving_usd)),
      h("span.muted", `${format.percent(item.share)} of the bill`),
      item.monthly_usd && h("span.muted", `${dollars(item.monthly_usd)} a month`),
    ),
    h(
      "div.told",
      h(
        "div.about",
        h("span.badge.running", TITLES[item.kind]),
        agent_id && h("a.clip", { href: link("savings", { ...scope, agent_id }) }, agent_id),
        h("span.clip", stageLink(item.stage, { ...scope, agent_id })),
      ),
      h("p.sentence", item.sentence),
      h(
        "dl.reasons",
        h("dt", "Evidence"),
        h("dd", hasOneQuote ? `${item.evidence.slice(0, quoted)}.` : item.evidence, spotDiff(spot)),
        h("dt", "Change"),
        h("dd", item.remedy),
        h("dt", "Examples"),
        h("dd.example-runs", item.examples.map(example)),
      ),
    ),
  );
}

const shareCell = (share, width, background) =>
  h(
    "td.share",
    h(
      "div",
      h("span.meter", h("i", { style: { width: `${100 * width}%`, background } })),
      h("span.number.strong", format.percent(share)),
    ),
  );

function limited(kind, columns, items, row, noun) {
  const rest = items.length - MOST_ROWS;
  const body = h("tbody", items.slice(0, MOST_ROWS).map(row));
  const showAll = ({ target }) => {
    body.append(...items.slice(MOST_ROWS).map(row));
    target.remove();
  };
  return [
    table(`breakdown.${kind}`, columns, body),
    rest > 0 && h("button.more", { onclick: showAll }, `Show ${rest} more ${noun}`),
  ];
}

function sources({ sources: all, cost_usd }) {
  const colorOf = paletteOf(all);
  const row = (source) =>
    h(
      "tr",
      h("th", { scope: "row" }, h("div.clip", { title: source.label }, source.label)),
      shareCell(
        cost_usd ? source.cost_usd / cost_usd : null,
        source.cost_usd / (all[0].cost_usd || 1),
        colorOf(source),
      ),
      h("td.number", format.cost(source.cost_usd)),
      h("td.number.wide", format.compact(source.tokens)),
    );
  const columns = ["Source", "Share.share", "Cost.number", "Tokens.number.wide"];
  return card("Where the money came from", null, limited("sources", columns, all, row, "sources"));
}

function cacheRates({ cache }, scope) {
  const row = ({ agent_id, stage, model, hit_rate, prompt_tokens }) =>
    h(
      "tr",
      h(
        "th",
        { scope: "row" },
        h("div.clip", stageLink(stage, { ...scope, agent_id }), h("span.muted", ` · ${model}`)),
        !scope.agent_id && h("div.sub.clip", agent_id),
      ),
      hit_rate == null
        ? h("td.muted", "not reported")
        : shareCell(hit_rate, hit_rate, "var(--stage-4)"),
      h("td.number.wide", format.compact(prompt_tokens)),
    );
  const columns = ["Stage and model", "Read from cache.share", "Tokens in.number.wide"];
  return (
    cache.length > 0 && card("Cache hit rate", null, limited("rates", columns, cache, row, "stages"))
  );
}

const unseen = ({ unseen: notes }) =>
  notes.length > 0 &&
  card(
    "What could not be seen",
    null,
    h(
      "ul.unseen-notes",
      notes.map((note) => h("li", withCode(note))),
    ),
  );
