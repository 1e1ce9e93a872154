import { link, refresh } from "../address.js";
import { fill, h } from "../dom.js";
import { anyOf, choice, timeRange } from "../filters.js";
import * as format from "../format.js";
import { get } from "../requests.js";
import { blank, card, heading, notice, table, tile } from "../widgets.js";
import { chart } from "./chart.js";

const FIRST_ROWS = 8;

export async function overviewPage({ params, context, signal }) {
  const { agent_id, since, until } = params;
  const scope = { agent_id, since, until };
  const top = heading(
    "Overview",
    timeRange(params),
    choice("Agent", "agent_id", agent_id, anyOf(context.agents)),
    h("button.button", { id: "refresh", onclick: refresh }, "Refresh"),
  );
  let data;
  try {
    data = await get("/ui/overview", scope, signal);
  } catch (error) {
    if (error.status !== 400) throw error;
    return [
      top,
      h("div.card", blank("A filter cannot be used", h("p", { role: "alert" }, error.message))),
    ];
  }
  if (!data.total?.count) {
    return [
      top,
      h(
        "div.card",
        blank(
          "No run in this range",
          h("p", h("a", { href: link("runs") }, "See all runs, or how to send one")),
        ),
      ),
    ];
  }
  return [
    top,
    totals(data.total),
    data.unpriced.length > 0 && unpriced(data.unpriced, scope),
    charts(data, scope),
    breakdown("Stage", "Times run", data.stage),
    breakdown("Agent", "Runs", data.agent, (name) =>
      link("overview", { ...scope, agent_id: name }),
    ),
    breakdown("Model", "Calls", data.model, (name) => link("runs", { ...scope, model: name })),
  ];
}

function totals(total) {
  return h(
    "dl.tiles",
    tile("Runs", format.count(total.count), format.counted(total.llm_calls, "LLM call")),
    tile("Failed", format.percent(total.errors / total.count), format.counted(total.errors, "run")),
    tile("Median latency", format.duration(total.p50_ms), `p95 ${format.duration(total.p95_ms)}`),
    tile(
      "Tokens",
      format.compact(total.total_tokens),
      `${format.compact(total.prompt_tokens)} in · ${format.compact(total.completion_tokens)} out`,
    ),
    tile(
      "Cost",
      costOf(total),
      total.unpriced_calls
        ? "partial: see below"
        : total.cost_usd != null && `${format.cost(total.cost_usd / total.count)} a run`,
    ),
    tile(
      "Energy, estimated",
      format.energyRange(total),
      total.energy_kwh != null && `${format.carbonRange(total)} CO₂e`,
    ),
  );
}

const costOf = (group) => format.cost(group.cost_usd, group.unpriced_calls > 0);

function unpriced(models, scope) {
  const names = models.map(({ name, calls }, place) => [
    place > 0 && ", ",
    h("a", { href: link("runs", { ...scope, model: name }) }, name),
    ` (${format.counted(calls, "call")})`,
  ]);
  return notice(
    "warn",
    h("strong", "No price for "),
    names,
    ". Costs leave these calls out; give a price with ",
    h("code", "--prices"),
    ".",
  );
}

function charts({ series: points, step_ms: stepMs }, scope) {
  const iso = (ms) => new Date(ms).toISOString();
  function over(title, options, filters) {
    const onPick = ({ start_ms }) =>
      (location.hash = link("runs", {
        ...scope,
        since: iso(start_ms),
        until: iso(start_ms + stepMs),
        ...filters,
      }));
    const { element, legend } = chart({ title, points, stepMs, onPick, ...options });
    return card(title, legend, element);
  }
  const one = (name, color, value, more) => ({ name, color: `var(--${color})`, value, ...more });
  const counts = { kind: "bars", show: format.count, axis: format.compact, smallest: 1 };
  return h(
    "div.charts",
    over("Volume", {
      ...counts,
      series: [
        one("OK", "stage-0", (p) => p.count - p.errors),
        one("Failed", "bad-fill", (p) => p.errors),
      ],
    }),
    over(
      "Failure rate",
      {
        kind: "bars",
        show: format.percent,
        series: [one("Failed", "bad-fill", (p) => (p.count ? p.errors / p.count : null))],
      },
      { status: "failed" },
    ),
    over("Latency", {
      kind: "lines",
      show: format.duration,
      smallest: 1,
      series: [
        one("p50", "stage-0", (p) => p.p50_ms),
        one("p95", "stage-2", (p) => p.p95_ms),
        one("p99", "stage-3", (p) => p.p99_ms),
      ],
    }),
    over("Cost", {
      kind: "bars",
      show: format.cost,
      series: [one("Cost", "stage-4", (p) => p.cost_usd, { describe: costOf })],
    }),
    over("Tokens", {
      ...counts,
      series: [
        one("In", "stage-1", (p) => p.prompt_tokens),
        one("Out", "stage-6", (p) => p.completion_tokens),
      ],
    }),
    over("Energy, estimated range", {
      kind: "lines",
      show: format.energy,
      series: [
        one("Energy", "stage-2", (p) => p.energy_kwh, {
          band: (p) => [p.energy_kwh_min, p.energy_kwh_max],
          describe: format.energyRange,
        }),
      ],
    }),
  );
}

function breakdown(noun, countName, groups, linkOf) {
  if (!groups.length) return null;
  const body = h("tbody");
  const largest = (share) => Math.max(...groups.map((group) => group[share])) || 1;
  const scales = { time_share: largest("time_share"), cost_share: largest("cost_share") };
  const meter = (group, share, color, figure) =>
    h(
      "td.share",
      h(
        "div",
        h(
          "span.meter",
          h("i", {
            style: {
              width: `${(100 * group[share]) / scales[share]}%`,
              background: `var(--${color})`,
            },
          }),
        ),
        h("span.number.strong", group[share] > 0 && format.percent(group[share])),
        h("span.number.muted.wide", figure),
      ),
    );
  const row = (group) =>
    h(
      "tr",
      h(
        "th",
        { scope: "row" },
        h(
          "div.clip",
          group.name && linkOf
            ? h("a", { href: linkOf(group.name) }, group.name)
            : group.name || "(none)",
        ),
      ),
      meter(group, "time_share", "stage-0", format.duration(group.total_ms)),
      meter(
        group,
        "cost_share",
        "stage-4",
        group.cost_usd == null && group.unpriced_calls ? "no price" : costOf(group),
      ),
      h("td.number.wide", format.count(group.count)),
      h(
        group.errors ? "td.number.wide.bad" : "td.number.wide.muted",
        format.percent(group.count ? group.errors / group.count : null),
      ),
      h("td.number.wide", format.duration(group.p50_ms)),
      h("td.number.wide", format.duration(group.p95_ms)),
      h("td.number.wider", format.compact(group.total_tokens + group.embedding_tokens || null)),
    );

  let [order, limit] = ["time_share", FIRST_ROWS];
  const sorter = (share, label) =>
    h("button", { "data-share": share, onclick: () => ((order = share), draw()) }, label);
  const sorters = [sorter("time_share", "Time"), sorter("cost_share", "Cost")];
  const more =
    groups.length > limit &&
    h("button.more", {
      onclick: () => ((limit = limit === FIRST_ROWS ? Infinity : FIRST_ROWS), draw()),
    });
  function draw() {
    fill(
      body,
      groups
        .toSorted((a, b) => b[order] - a[order])
        .slice(0, limit)
        .map(row),
    );
    for (const button of sorters)
      button.setAttribute("aria-pressed", String(button.dataset.share === order));
    if (more)
      more.textContent = limit === FIRST_ROWS ? `Show ${groups.length - limit} more` : "Show fewer";
  }
  draw();
  const columns = [
    noun,
    "Share of time.share",
    "Share of cost.share",
    `${countName}.number.wide`,
    "Failed.number.wide",
    "p50.number.wide",
    "p95.number.wide",
    "Tokens.number.wider",
  ];
  return card(
    `By ${noun.toLowerCase()}`,
    h("div.segments", { role: "group", "aria-label": "Sort by" }, sorters),
    table("breakdown", columns, body),
    more,
  );
}
