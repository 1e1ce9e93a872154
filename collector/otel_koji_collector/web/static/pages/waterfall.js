// The waterfall chart: a whole run on one time axis. A row's children are drawn when it is opened.

import { link } from "../address.js";
import { fill, h, icon, inBatches } from "../dom.js";
import * as format from "../format.js";
import { piiBadge, placed, stageColor, statusMark } from "../widgets.js";
import { costOf, itemsOf, tokensOf } from "./waterfall-items.js";

const ROWS_PER_BATCH = 200;
const MAX_INDENT = 8;

/** Draw the chart. `onSelect` gets the selected item or span, and whether a pointer chose it. */
export function waterfall(run, onSelect) {
  const items = itemsOf(run);
  const marks = format.ticks(Math.max(run.total_ms, 1), 6);
  const total = Math.max(run.total_ms, 1);
  const failedOrSlowest =
    items.find(({ status, stages }) => status === "failed" && stages.length) ??
    items.reduce((most, item) => (item.critical_ms > most.critical_ms ? item : most));

  let selected;
  function select(row, item, event) {
    if (row === selected) return;
    selected?.removeAttribute("aria-current");
    (selected = row).setAttribute("aria-current", "true");
    onSelect(item, event?.detail > 0);
  }

  function spanRow(span, color, top, level) {
    const depth = level + Math.max(0, Math.min(span.depth - top, MAX_INDENT));
    const name = h(
      "span.name",
      { style: { "--depth": depth } },
      h("span.kind", { "data-kind": span.kind }, span.kind ?? "span"),
      h(span.error != null ? "span.clip.bad" : "span.clip", { title: span.name }, span.name),
      span.usage?.model && h("span.clip.muted.model", span.usage.model),
      piiBadge(span.pii),
    );
    const bars = [[span.offset_ms, span.offset_ms + span.duration_ms]];
    const row = h(
      "button.row.span",
      { onclick: (event) => select(row, span, event) },
      name,
      track({ ...span, bars }, total, span.error != null ? "var(--bad-fill)" : color),
      figures(span),
    );
    return row;
  }

  function itemRows(item, level = 0, inherited = null) {
    const below = h("div.spans");
    const color = colorOf(item, inherited);
    const top = item.inside.reduce((least, each) => Math.min(least, each.depth ?? least), Infinity);
    const draw = (each) =>
      each.inside ? itemRows(each, level + 1, color) : spanRow(each, color, top, level);
    const open = (wanted) => {
      if (!item.inside.length) return;
      row.setAttribute("aria-expanded", String(wanted));
      const noun = item.kind === "repeats" ? "stages" : "spans";
      fill(below, wanted && inBatches(item.inside, draw, ROWS_PER_BATCH, noun));
    };
    const isOpen = () => row.getAttribute("aria-expanded") === "true";
    const onclick = (event) => {
      // The first click on an open row only selects it, unless it is on the arrow.
      if (row === selected || !isOpen() || event.target.closest(".twist")) open(!isOpen());
      select(row, item, event);
    };
    const onkeydown = ({ key }) => {
      if (key === (isOpen() ? "ArrowLeft" : "ArrowRight")) open(!isOpen());
    };
    const name = h(
      "span.name",
      { style: { "--depth": level } },
      h("span.twist", item.inside.length > 0 && icon("chevron")),
      item.stages.length || item.status === "failed" ? statusMark(item.status) : h("span.no-mark"),
      h("span.clip", { title: item.name }, item.name),
      item.turn && h("span.muted.turn", item.turn),
      item.count > 1 && h("span.badge", `×${format.count(item.count)}`),
      piiBadge(item.pii),
    );
    const isIdle = !item.bars.length || item.status === "skipped" || item.kind === "untraced";
    const row = h(
      `button.row.${item.kind === "stage" ? "stage" : "group"}${isIdle ? ".idle" : ""}`,
      { onclick, onkeydown, "aria-expanded": item.inside.length > 0 && "false" },
      name,
      !item.bars.length && !item.usage
        ? h("span.track.unused", h("span.clip", idleReason(item)))
        : [track(item, total, color), figures(item)],
      (item.bars.length > 0 || item.usage) &&
        item.status === "skipped" &&
        h("span.reason.clip", idleReason(item)),
      item.error != null && h("span.reason.clip.bad", item.error),
    );
    if (item === failedOrSlowest) {
      open(!item.isLoop);
      select(row, item);
    }
    // HTML allows no link inside a button, so this one is beside the row. Keyboard users have the
    // same link in the panel's heading.
    const history =
      item.isPlace &&
      h(
        "a.history",
        {
          href: link("stage", { name: item.name, agent_id: run.summary.agent_id }),
          tabindex: -1,
          title: "This stage in every run",
          "aria-label": "This stage in every run",
        },
        icon("external"),
      );
    return [h("div.lane", row, history), below];
  }

  const labels = marks
    .filter((ms) => ms < total * 0.95)
    .map((ms) =>
      h("span", { style: { left: `${(100 * ms) / total}%` } }, format.trimmed(format.duration)(ms)),
    );
  const chart = h(
    "div.waterfall",
    { onkeydown: moveFocus, style: { "--grid": `${(100 * marks[1]) / total}%` } },
    h(
      "div.row.axis",
      { "aria-hidden": "true" },
      h("span.name", "Stage"),
      h("span.track", labels),
      h("span.number", "Time"),
      h("span.number.wide", "Tokens"),
      h("span.number.wide", "Cost"),
    ),
    inBatches(items, (item) => itemRows(item), ROWS_PER_BATCH, "stages"),
    h("p.key", h("i.critical"), "The critical path: what the run was waiting for"),
  );
  // If that item is past the first batch of rows, no row has been selected yet.
  if (!selected) onSelect(failedOrSlowest, false);
  return chart;
}

export function colorOf({ kind, status, stages, hue }, inherited) {
  if (kind === "untraced") return "var(--hatch)";
  if (status === "failed" && kind !== "repeats") return "var(--bad-fill)";
  if (inherited) return inherited;
  if (!stages.length) return "var(--outside)";
  return stageColor({ order: hue, status: kind === "stage" && status });
}

function track({ bars, critical, critical_ms, duration_ms, stages }, total, color) {
  const at = ([from, to]) => {
    // A span may begin before its run, or outlast it.
    const start = Math.max(0, Math.min(from, total));
    return placed(start, Math.max(start, Math.min(to, total)) - start, total);
  };
  const title = `${format.duration(duration_ms)}, with ${format.duration(critical_ms)} on the critical path`;
  const isBeside = stages?.length > 0 && critical_ms < 0.05 * duration_ms;
  return h(
    isBeside ? "span.track.beside" : "span.track",
    { title },
    bars.map((bar) => h("i.bar", { style: { ...at(bar), background: color } })),
    critical
      .filter(([from, to]) => to - from > total / 400 || critical_ms > duration_ms / 2)
      .map((part) => h("i.critical", { style: at(part) })),
  );
}

function figures({ duration_ms, usage }) {
  return [
    h("span.number", duration_ms != null && format.duration(duration_ms)),
    h("span.number.wide", usage && tokensOf(usage)),
    h("span.number.wide", usage && costOf(usage)),
  ];
}

function idleReason({ kind, status, summary: { reason } }) {
  if (kind !== "stage") return "";
  return status === "skipped" && reason != null ? `skipped: ${reason}` : status;
}

function moveFocus(event) {
  const rows = [...event.currentTarget.querySelectorAll("button")];
  const place = rows.indexOf(document.activeElement);
  const next = { ArrowDown: place + 1, ArrowUp: place - 1, Home: 0, End: rows.length - 1 }[
    event.key
  ];
  if (next === undefined) return;
  event.preventDefault();
  rows[next]?.focus();
}
