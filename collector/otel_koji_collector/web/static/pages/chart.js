// A time series as SVG, redrawn at its true size so that text and lines stay crisp.

import { fill, h, svg } from "../dom.js";
import * as format from "../format.js";

const HEIGHT = 168;
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 8, 14, 22];
const FLAG_WIDTH = 12;
const DAY_MS = 86_400_000;

/**
 * `kind` is "bars" (stacked) or "lines". Each of `series` has a name, a color, `value(point)`, and
 * perhaps `band(point)` and `describe(point)`. `onPick` gets the point that was clicked.
 */
export function chart({
  title,
  kind,
  points,
  stepMs,
  series,
  show,
  axis = show,
  smallest,
  ticks = format.ticks,
  onPick,
}) {
  const valuesAt = (point) =>
    series.map(({ value, band }) => (band ? band(point)[1] : value(point)) ?? 0);
  const heightAt = (point) =>
    kind === "bars" ? valuesAt(point).reduce((a, b) => a + b) : Math.max(...valuesAt(point));
  const gridValues = ticks(Math.max(...points.map(heightAt)), 4, smallest);
  const y = (value) => HEIGHT - BOTTOM - (value / gridValues.at(-1)) * (HEIGHT - BOTTOM - TOP);
  const tip = h("div.tip", { hidden: true, "aria-live": "polite" });
  const cursor = svg("rect.cursor", { y: TOP, height: HEIGHT - TOP - BOTTOM, width: 0 });
  const picture = svg("svg", { height: HEIGHT, width: "100%", "aria-hidden": "true" });
  const flags = h("div.flags");
  let marks = [];
  let slot = 1;
  let active = null;
  const x = (index) => LEFT + (index + 0.5) * slot;

  function draw(width) {
    slot = Math.max(width - LEFT - RIGHT, 1) / points.length;
    const grid = gridValues.map((value) => [
      svg("line.grid", { x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) }),
      svg(
        "text",
        { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" },
        format.trimmed(axis)(value),
      ),
    ]);
    const every = Math.ceil(64 / slot);
    const labels = points.map(({ start_ms }, index) => {
      const fits = index % every === Math.floor(every / 3) && x(index) < width - 22;
      return (
        fits &&
        svg(
          "text",
          { x: x(index), y: HEIGHT - 5, "text-anchor": "middle" },
          tickLabel(start_ms, stepMs, every),
        )
      );
    });
    fill(picture, grid, cursor, labels, kind === "bars" ? points.map(bars) : series.map(line));
    drawMarks();
  }

  /** A line and a link for each mark. Marks too close to click apart share the first one's link. */
  function drawMarks() {
    const groups = [];
    for (const mark of marks) {
      const index = (mark.at - points[0].start_ms) / stepMs;
      if (index < 0 || index > points.length) continue;
      const left = LEFT + index * slot;
      const near = groups.find((group) => Math.abs(group.left - left) < FLAG_WIDTH);
      if (near) near.labels.push(mark.label);
      else groups.push({ ...mark, left, labels: [mark.label] });
    }
    const flag = ({ left, tone, href, labels }) =>
      h(`a.flag.${tone}`, {
        href,
        title: labels.join("\n"),
        "aria-label": `Compare: ${labels.join("; ")}`,
        style: { left: `${left}px`, "--length": `${HEIGHT - BOTTOM}px` },
        onclick: (event) => event.stopPropagation(),
        onkeydown: (event) => event.stopPropagation(),
      });
    fill(flags, groups.map(flag));
  }

  function setMarks(given) {
    marks = given;
    if (element.clientWidth) draw(element.clientWidth);
  }

  function bars(point, index) {
    const width = Math.max(Math.min(slot * 0.72, 28), 1);
    let base = 0;
    return series.map(({ value, color }) => {
      const [low, high] = [base, (base += value(point) ?? 0)];
      const height = Math.max(y(low) - y(high), 1);
      return (
        high > low &&
        svg("rect", {
          x: x(index) - width / 2,
          y: y(low) - height,
          width,
          height,
          rx: 1.5,
          style: { fill: color },
        })
      );
    });
  }

  function line({ value, band, color }) {
    const stretches = [[]]; // a step without runs is a gap, not a zero
    points.forEach((point, index) =>
      value(point) == null ? stretches.push([]) : stretches.at(-1).push(index),
    );
    const along = (indexes, read) =>
      indexes.map((index) => `${x(index)},${y(read(points[index]))}`).join(" ");
    return stretches
      .filter((indexes) => indexes.length)
      .map((indexes) => [
        band &&
          svg("polygon.band", {
            points: `${along(indexes, (p) => band(p)[1])} ${along(indexes.toReversed(), (p) => band(p)[0])}`,
            style: { fill: color, stroke: color },
          }),
        indexes.length > 1
          ? svg("polyline", { points: along(indexes, value), style: { stroke: color } })
          : svg("circle", {
              cx: x(indexes[0]),
              cy: y(value(points[indexes[0]])),
              r: 2.5,
              style: { fill: color },
            }),
      ]);
  }

  function point(index) {
    active = index == null ? null : Math.max(0, Math.min(index, points.length - 1));
    tip.hidden = active == null;
    cursor.setAttribute("width", tip.hidden ? 0 : slot);
    if (tip.hidden) return;
    const chosen = points[active];
    cursor.setAttribute("x", x(active) - slot / 2);
    const lines = series.map((each) =>
      h("div", key(each), h("b", each.describe?.(chosen) ?? show(each.value(chosen)))),
    );
    fill(tip, h("p.muted", periodLabel(chosen.start_ms, stepMs)), lines);
    const leftward = x(active) + slot / 2 + tip.offsetWidth + 6 > element.clientWidth;
    tip.style.left = `${Math.max(0, leftward ? x(active) - slot / 2 - tip.offsetWidth - 6 : x(active) + slot / 2 + 6)}px`;
  }

  const element = h(
    "div.chart",
    {
      tabindex: 0,
      role: "group",
      "aria-label": `${title} over time. Arrow keys read the values; Enter lists the runs.`,
      onpointermove: (event) =>
        point(Math.floor((event.clientX - element.getBoundingClientRect().left - LEFT) / slot)),
      onpointerleave: () => point(null),
      onblur: () => point(null),
      onclick: () => active != null && onPick(points[active]),
      onkeydown: ({ key }) => {
        if (key === "ArrowLeft") point((active ?? points.length) - 1);
        if (key === "ArrowRight") point((active ?? -1) + 1);
        if (key === "Enter" && active != null) onPick(points[active]);
      },
    },
    picture,
    flags,
    tip,
  );
  new ResizeObserver(() => element.clientWidth && draw(element.clientWidth)).observe(element);
  element.addEventListener(
    "focus",
    () => element.matches(":focus-visible") && point(points.length - 1),
  );
  return { element, setMarks, legend: h("div.legend", series.length > 1 && series.map(key)) };
}

const key = ({ name, color }) => h("span.swatch", h("i", { style: { background: color } }), name);

// The rollups' days are UTC days.
function tickLabel(start, stepMs, every) {
  if (stepMs >= DAY_MS) return format.day(start, "UTC");
  return stepMs * every >= DAY_MS ? format.day(start) : format.clock(start);
}

function periodLabel(start, stepMs) {
  if (stepMs < DAY_MS)
    return `${format.day(start)}, ${format.clock(start)}–${format.clock(start + stepMs)}`;
  const days = new Set([start, start + stepMs - 1].map((time) => format.day(time, "UTC")));
  return `${[...days].join(" – ")}, UTC`;
}
