// The list of runs, which keeps itself up to date.

import { link, queryOf, refresh } from "../address.js";
import { fill, h, icon } from "../dom.js";
import { choice, scopeOf } from "../filters.js";
import * as format from "../format.js";
import { get, repeat } from "../requests.js";
import { blank, heading, orRefusal, table, tile } from "../widgets.js";
import { costTile, tokensTile } from "./figures.js";
import { filterBar, filtersOf, SORTS } from "./run-filters.js";
import { COLUMNS, runRow } from "./run-row.js";
import { nounOf, spenderHref } from "./spend.js";
import { welcome, whyNoRun } from "./welcome.js";

const POLL_MS = 1500;
// More new runs than this at once would replace the list under the reader's eyes.
const CALM_ARRIVALS = 15;
const POINTER_REST_MS = 2500;

// For each page's cursor, the cursor of the page before it.
const pageBefore = new Map();

export async function runsPage({ params, context, signal }) {
  const filters = filtersOf(params);
  const isFiltered = Object.values(filters).some(Boolean);
  const load = () =>
    get("/ui/runs", { ...filters, sort: params.sort, cursor: params.cursor }, signal);
  const isLive = !params.cursor && !params.sort && !params.q;
  const state = h(isLive ? "span.live" : "span.live.off", isLive ? "Live" : "Paused");
  const download = (kind, label, title) =>
    h(
      "a.button",
      {
        href: `ui/download${queryOf({ ...filters, sort: params.sort, format: kind })}`,
        download: true,
        title,
      },
      icon("download"),
      label,
    );
  const top = [
    heading(
      "Runs",
      state,
      choice(
        "Sort",
        "sort",
        params.sort,
        SORTS.filter(([sort]) => params.stage || !sort.startsWith("stage")),
      ),
      download("csv", "CSV", "Download every run that matches"),
      download("jsonl", "Envelopes", "Download their envelopes as JSON lines"),
    ),
    filterBar(params, context),
  ];

  let isEmptyStore = false;
  const body = await orRefusal(load(), (first) => {
    isEmptyStore = !first.items.length && !isFiltered && !params.cursor && !params.sort;
    if (isEmptyStore) return awaitFirstRun(first, load, context, signal);
    const list = runList(params, context, state);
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
    if (isLive) repeat(poll, POLL_MS, signal);
    return [first.spenders.map((group) => spending(group, params)), list.element];
  });
  return isEmptyStore ? body : [top, body];
}

function awaitFirstRun(first, load, context, signal) {
  const why = h("div.reasons", whyNoRun(first.without_run));
  const look = ({ items, without_run }) =>
    items.length
      ? refresh()
      : why.contains(getSelection().anchorNode) || fill(why, whyNoRun(without_run));
  repeat(() => load().then(look, () => {}), POLL_MS, signal);
  return welcome(context, why);
}

/** The totals of the user, session or label that the list is of, or that was searched for. */
function spending(group, params) {
  const { by, name } = group;
  const href = spenderHref(by, name, scopeOf(params));
  return h(
    "dl.tiles.spending",
    { "aria-label": `Totals of ${name}` },
    tile(
      nounOf(by),
      h("a", { href, title: name }, name),
      by === "session" ? h("a", { href }, "Read the conversation") : "all its runs in this range",
    ),
    costTile(group),
    tile("Runs", format.count(group.count), `${format.count(group.errors)} failed`),
    tokensTile(group),
  );
}

/** Rows are kept by run id and replaced only when they change, so focus and selection survive. */
function runList(params, context, state) {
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
      rows.set(run.run_id, known?.text === text ? known : { text, element: runRow(run, context) });
      if (!known && latest) rows.get(run.run_id).element.classList.add("fresh");
    }
    for (const [id, row] of before) if (rows.get(id) !== row) row.element.remove();
    [...rows.values()].forEach(({ element }, place) => {
      if (body.children[place] !== element)
        body.insertBefore(element, body.children[place] ?? null);
    });
    const hasPeople = page.items.some((run) => run.user_id || run.session_id);
    body.parentElement.classList.toggle("anonymous", !hasPeople);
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

  return { draw, offer, element: h("div.card", table("runs.clickable", COLUMNS, body), footer) };
}

function pager({ items, next_cursor: next }, params) {
  const turn = (label, cursor) =>
    h("a.button", { id: `page-${label}`, href: link("runs", { ...params, cursor }) }, label);
  if (next) pageBefore.set(next, params.cursor);
  if (!items.length)
    return blank("No run matches", h("p", "Widen the time range, or clear a filter."));
  const order = new Map(SORTS).get(params.sort ?? "") ?? "Newest";
  const [first, back, on] = params.sort
    ? ["First", "Previous", "Next"]
    : ["Newest", "Newer", "Older"];
  return [
    h("span.muted", `${format.counted(items.length, "run")}, ${order.toLowerCase()} first`),
    h(
      "div.actions",
      params.cursor && turn(first),
      pageBefore.get(params.cursor) && turn(back, pageBefore.get(params.cursor)),
      next && turn(on, next),
    ),
  ];
}
