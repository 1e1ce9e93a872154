import { change, link, queryOf, refresh } from "../address.js";
import { fill, h, icon } from "../dom.js";
import { anyOf, choice, field, timeRange } from "../filters.js";
import * as format from "../format.js";
import { get, repeat } from "../requests.js";
import { blank, heading, piiBadge, placed, stageColor, statusMark, table } from "../widgets.js";
import { welcome } from "./welcome.js";

const FILTERS = [
  "id",
  "agent_id",
  "since",
  "until",
  "status",
  "model",
  "min_latency_ms",
  "version",
];
const COLUMNS = [
  "Run",
  "Agent.agent.wide",
  "Stages.stages",
  "Latency.number",
  "Tokens.number.wider",
  "Cost.number",
  "Started.number.started",
];
const POLL_MS = 1500;
// More new runs than this at once would replace the list under the reader's eyes.
const CALM_ARRIVALS = 15;
const POINTER_REST_MS = 2500;

// For each page's cursor, the cursor of the page before it.
const newerThan = new Map();

export async function runsPage({ params, context, signal }) {
  const filters = Object.fromEntries(FILTERS.map((name) => [name, params[name]]));
  const isFiltered = Object.values(filters).some(Boolean);
  const load = () => get("/ui/runs", { ...filters, cursor: params.cursor }, signal);
  const state = h("span.live", params.cursor ? "Paused" : "Live");
  state.classList.toggle("off", Boolean(params.cursor));
  const download = (kind, label, title) =>
    h(
      "a.button",
      { href: `/ui/download${queryOf({ ...filters, format: kind })}`, download: true, title },
      icon("download"),
      label,
    );
  const top = [
    heading(
      "Runs",
      state,
      download("csv", "CSV", "Download every run that matches"),
      download("jsonl", "Envelopes", "Download their envelopes as JSON lines"),
    ),
    filterBar(params, context, isFiltered),
  ];

  let first;
  try {
    first = await load();
  } catch (error) {
    if (error.status !== 400) throw error;
    return [
      top,
      h("div.card", blank("A filter cannot be used", h("p", { role: "alert" }, error.message))),
    ];
  }
  if (!first.items.length && !isFiltered && !params.cursor) {
    repeat(
      () =>
        load().then(
          ({ items }) => items.length && refresh(),
          () => {},
        ),
      POLL_MS,
      signal,
    );
    return welcome(context);
  }
  const list = runList(params, state);
  list.draw(first);
  async function poll() {
    try {
      list.offer(await load());
      state.textContent = "Live";
    } catch {
      state.textContent = "Reconnecting";
    }
    state.classList.toggle("off", state.textContent !== "Live");
  }
  if (!params.cursor) repeat(poll, POLL_MS, signal);
  return [top, list.element];
}

function filterBar(params, context, isFiltered) {
  const input = (name, attributes) =>
    h("input", {
      id: `filter-${name}`,
      value: params[name],
      onchange: ({ target }) => change({ [name]: target.value.trim() }),
      ...attributes,
    });
  return h(
    "div.filters",
    { role: "search" },
    h(
      "div.field.search",
      icon("search"),
      input("id", {
        type: "search",
        placeholder: "trc_, OTel or request id",
        "aria-label": "Search by id",
        spellcheck: "false",
      }),
    ),
    timeRange(params),
    choice("Agent", "agent_id", params.agent_id, anyOf(context.agents)),
    choice("Status", "status", params.status, anyOf(["complete", "failed", "running"])),
    choice("Model", "model", params.model, anyOf(context.models)),
    field(
      "Min latency",
      input("min_latency_ms", { type: "number", min: 0, step: "any", placeholder: "ms" }),
      params.min_latency_ms,
    ),
    params.version && choice("Version", "version", params.version, anyOf([])),
    isFiltered && h("a.button.quiet", { href: link("runs") }, "Clear"),
  );
}

/** Rows are kept by run id and replaced only when they change, so focus and selection survive. */
function runList(params, state) {
  const body = h("tbody");
  const footer = h("div.pager");
  const waiting = h("button.button.primary", {
    hidden: true,
    onclick: () => (draw(latest), body.querySelector("a")?.focus()),
  });
  let rows = new Map();
  let latest;
  let pointedAt = -Infinity;
  body.addEventListener("pointermove", () => (pointedAt = performance.now()));
  state.before(waiting);

  function draw(page) {
    const before = rows;
    rows = new Map();
    for (const run of page.items) {
      const text = JSON.stringify(run);
      const known = before.get(run.run_id);
      rows.set(run.run_id, known?.text === text ? known : { text, element: runRow(run) });
      if (!known && latest) rows.get(run.run_id).element.classList.add("fresh");
    }
    for (const [id, row] of before) if (rows.get(id) !== row) row.element.remove();
    [...rows.values()].forEach(({ element }, place) => {
      if (body.children[place] !== element)
        body.insertBefore(element, body.children[place] ?? null);
    });
    waiting.hidden = true;
    latest = page;
    if (!footer.contains(document.activeElement)) fill(footer, pager(page, params));
  }

  function offer(page) {
    const arrivals = page.items.filter((run) => !rows.has(run.run_id)).length;
    const isReading =
      performance.now() - pointedAt < POINTER_REST_MS ||
      body.contains(document.activeElement) ||
      scrollY > 200;
    if (!arrivals || !rows.size || (arrivals <= CALM_ARRIVALS && !isReading)) return draw(page);
    latest = page;
    const beyond = arrivals === page.items.length && page.next_cursor;
    waiting.textContent = `Show ${beyond ? `${arrivals}+ new runs` : format.counted(arrivals, "new run")}`;
    waiting.hidden = false;
  }

  return { draw, offer, element: h("div.card", table("runs", COLUMNS, body), footer) };
}

function pager({ items, next_cursor: older }, params) {
  const turn = (label, cursor) =>
    h("a.button", { id: `page-${label}`, href: link("runs", { ...params, cursor }) }, label);
  if (older) newerThan.set(older, params.cursor);
  if (!items.length)
    return blank("No run matches", h("p", "Widen the time range, or clear a filter."));
  return [
    h("span.muted", `${format.counted(items.length, "run")}, newest first`),
    h(
      "div.actions",
      params.cursor && turn("Newest"),
      newerThan.get(params.cursor) && turn("Newer", newerThan.get(params.cursor)),
      older && turn("Older", older),
    ),
  ];
}

function runRow(run) {
  const href = link(`runs/${run.run_id}`);
  const open = (event) =>
    event.target.closest("a") || String(getSelection()) || (location.hash = href);
  const partial = run.cost_partial
    ? "At least this much: a call has no price or no token count"
    : null;
  return h(
    "tr",
    { onclick: open },
    h(
      "td",
      h(
        "div.identity",
        statusMark(run.status),
        h(
          "div",
          h(
            "div.line",
            h("a.clip", { href }, run.name || "(unnamed)"),
            piiBadge(run.pii),
            run.incomplete && h("span.badge.warn", "incomplete"),
          ),
          h("div.sub.mono", run.koji_trace_id),
        ),
      ),
    ),
    h("td.wide", h("div.clip", run.agent_id ?? format.NONE), h("div.sub.clip", run.version)),
    h("td.stages", stageBar(run.bars), blame(run)),
    h("td.number.strong", format.duration(run.duration_ms)),
    h("td.number.wider", format.count(format.tokens(run))),
    h("td.number", { title: partial }, format.cost(run.cost_usd, run.cost_partial)),
    h(
      "td.number.started",
      { title: run.started_at },
      h("div", format.clock(run.started_at, true)),
      h("div.sub", format.day(run.started_at)),
    ),
  );
}

function stageBar(bars) {
  const total = Math.max(1, ...bars.map((bar) => bar.offset_ms + bar.duration_ms));
  const pieces = bars.map((bar, place) => {
    // A stage that ran beside a longer one takes the lower half, so that both show.
    const beside = bars.slice(0, place).some((other) => overlap(bar, other) > bar.duration_ms / 2);
    const style = { ...placed(bar.offset_ms, bar.duration_ms, total), background: stageColor(bar) };
    return h(beside ? "i.beside" : "i", {
      style,
      title: `${bar.name}: ${format.duration(bar.duration_ms)}`,
    });
  });
  return h(
    "div.stage-bar",
    { role: "img", "aria-label": format.counted(bars.length, "stage") },
    pieces,
  );
}

const overlap = (a, b) =>
  Math.min(a.offset_ms + a.duration_ms, b.offset_ms + b.duration_ms) -
  Math.max(a.offset_ms, b.offset_ms);

function blame({ bars: [stage], status, error, duration_ms }) {
  if (status === "failed")
    return h("div.sub.clip.bad", { title: error }, stage && `${stage.name}: `, error);
  if (!stage || !duration_ms) return null;
  return h("div.sub.clip", `${stage.name} took ${format.percent(stage.duration_ms / duration_ms)}`);
}
