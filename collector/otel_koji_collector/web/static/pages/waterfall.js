// Stages and their spans on one true time axis. A stage's spans are drawn only when it is opened.

import { fill, h, icon, inBatches } from "../dom.js";
import * as format from "../format.js";
import { piiBadge, placed, stageColor, statusMark } from "../widgets.js";

const ROWS_A_BATCH = 200;
const DEEPEST_INDENT = 8;

/** `onSelect` gets `{stage, spans}` or `{span}`, and whether a pointer chose it. */
export function waterfall({ stages, spans }, onSelect) {
  const axis = timeAxis([
    ...stages,
    ...spans.filter((span) => span.stage != null || !stages.length),
  ]);
  const groups = stages.map((stage) => ({ stage, spans: [] }));
  const outside = {
    stage: { name: "Outside stages", isOutside: true, pii: [], summary: {} },
    spans: [],
  };
  for (const span of spans) (groups[span.stage] ?? outside).spans.push(span);
  if (outside.spans.length) groups.push(outside);
  const failed = groups.find(({ stage }) => stage.status === "failed");
  const guilty =
    failed ??
    groups.reduce((most, group) =>
      (group.stage.duration_ms ?? -1) > (most.stage.duration_ms ?? -1) ? group : most,
    );

  let selected;
  function select(row, item, event) {
    if (row === selected) return;
    selected?.removeAttribute("aria-current");
    (selected = row).setAttribute("aria-current", "true");
    onSelect(item, event?.detail > 0);
  }

  function spanRow(span, group, top) {
    const color =
      span.error != null
        ? "var(--bad-fill)"
        : group.stage.isOutside
          ? "var(--faint)"
          : stageColor({ order: group.stage.order });
    const name = h(
      "span.name",
      { style: { "--depth": Math.max(0, Math.min(span.depth - top, DEEPEST_INDENT)) } },
      h("span.kind", { "data-kind": span.kind }, span.kind ?? "span"),
      h(span.error != null ? "span.clip.bad" : "span.clip", { title: span.name }, span.name),
      span.usage?.model && h("span.clip.muted.model", span.usage.model),
      piiBadge(span.pii),
    );
    const row = h(
      "button.row.span",
      { onclick: (event) => select(row, { span }, event) },
      name,
      track(span, axis, color),
      figures(span),
    );
    return row;
  }

  function stageRows(group) {
    const { stage } = group;
    const below = h("div.spans");
    // The stage's row stands for its own span, unless that is a call or one of several attempts.
    const isRepeat = (span) => span.is_stage && !span.usage && stage.attempts === 1;
    const inside = group.spans.filter((span) => !isRepeat(span));
    const top = inside.reduce((least, span) => Math.min(least, span.depth), Infinity);
    const open = (wanted) => {
      if (!inside.length) return;
      row.setAttribute("aria-expanded", String(wanted));
      fill(
        below,
        wanted && inBatches(inside, (span) => spanRow(span, group, top), ROWS_A_BATCH, "spans"),
      );
    };
    const isOpen = () => row.getAttribute("aria-expanded") === "true";
    const onclick = (event) => {
      // The first click on an open stage only selects it, unless it is on the arrow.
      if (row === selected || !isOpen() || event.target.closest(".twist")) open(!isOpen());
      select(row, group, event);
    };
    const onkeydown = ({ key }) => {
      if (key === (isOpen() ? "ArrowLeft" : "ArrowRight")) open(!isOpen());
    };
    const name = h(
      "span.name",
      h("span.twist", inside.length > 0 && icon("chevron")),
      !stage.isOutside && statusMark(stage.status),
      h("span.clip", { title: stage.name }, stage.name),
      stage.attempts > 1 && h("span.badge", `×${stage.attempts}`),
      piiBadge(stage.pii),
    );
    const isIdle = stage.isOutside || stage.status === "skipped" || stage.status === "pending";
    const row = h(
      isIdle ? "button.row.stage.idle" : "button.row.stage",
      { onclick, onkeydown, "aria-expanded": inside.length > 0 && "false" },
      name,
      stage.offset_ms == null && !stage.usage
        ? h("span.track.unused", h("span.clip", idleReason(stage)))
        : [
            stage.offset_ms == null ? h("span.track") : track(stage, axis, stageColor(stage)),
            figures(stage),
          ],
      (stage.offset_ms != null || stage.usage) &&
        stage.status === "skipped" &&
        h("span.reason.clip", idleReason(stage)),
      stage.error != null && h("span.reason.clip.bad", stage.error),
    );
    if (group === guilty) {
      open(true);
      select(row, group);
    }
    return [row, below];
  }

  const marks = axis.marks.map((ms) =>
    h(
      "span",
      { style: { left: `${(100 * ms) / axis.total}%` } },
      format.trimmed(format.duration)(ms),
    ),
  );
  const chart = h(
    "div.waterfall",
    { onkeydown: moveFocus, style: { "--grid": `${(100 * axis.step) / axis.total}%` } },
    h(
      "div.row.axis",
      { "aria-hidden": "true" },
      h("span.name", "Stage"),
      h("span.track", marks),
      h("span.number", "Time"),
      h("span.number.wide", "Tokens"),
      h("span.number.wide", "Cost"),
    ),
    inBatches(groups, stageRows, ROWS_A_BATCH, "stages"),
  );
  if (!selected) onSelect(guilty, false); // it lies beyond the first batch
  return chart;
}

function timeAxis(items) {
  const total = items.reduce(
    (end, item) => Math.max(end, (item.offset_ms ?? 0) + (item.duration_ms ?? 0)),
    1,
  );
  const marks = format.ticks(total, 6);
  return { total, step: marks[1], marks: marks.filter((ms) => ms < total * 0.95) };
}

function track({ offset_ms: offset, duration_ms: length }, { total }, color) {
  // A span outside every stage may begin before the first and end after the last.
  const start = Math.max(0, Math.min(offset, total));
  const end = length == null ? total : Math.max(start, Math.min(offset + length, total));
  const title = `${format.duration(length)}, from ${format.duration(start)}`;
  return h(
    "span.track",
    h("i.bar", { title, style: { ...placed(start, end - start, total), background: color } }),
  );
}

function figures({ duration_ms, usage }) {
  return [
    h("span.number", duration_ms != null && format.duration(duration_ms)),
    h("span.number.wide", usage && format.count(format.tokens(usage))),
    h("span.number.wide", usage && format.cost(usage.cost_usd, usage.cost_partial)),
  ];
}

function idleReason({ status, summary: { reason } }) {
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
