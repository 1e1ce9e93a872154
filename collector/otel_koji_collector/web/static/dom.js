// Elements are built node by node and strings become text nodes, so users' text is never markup.

export const h = (tag, ...parts) => build(tag, parts, (name) => document.createElement(name));

export const svg = (tag, ...parts) =>
  build(tag, parts, (name) => document.createElementNS("http://www.w3.org/2000/svg", name));

/** `tag` is "name.class.class". A plain object among `parts` gives attributes and listeners. */
function build(tag, parts, create) {
  const [name, ...classes] = tag.split(".");
  const element = create(name);
  element.classList.add(...classes);
  if (parts[0]?.constructor === Object) {
    for (const [key, value] of Object.entries(parts.shift())) {
      if (value == null || value === false) continue;
      if (key === "style")
        for (const entry of Object.entries(value)) element.style.setProperty(...entry);
      else if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
      else element.setAttribute(key, value === true ? "" : value);
    }
  }
  return fill(element, parts);
}

/** Replace an element's children. Null, false and "" stand for nothing. */
export function fill(element, ...children) {
  const present = children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "");
  element.replaceChildren(...present);
  return element;
}

/** Like `items.map(draw)`, but a long list comes in batches, behind a button. */
export function inBatches(items, draw, size, noun) {
  function from(start) {
    const drawn = items.slice(start, start + size).map((item, index) => draw(item, start + index));
    const left = items.length - start - size;
    if (left <= 0) return drawn;
    const more = h(
      "button.more",
      { type: "button" },
      `Show more ${noun} (${left.toLocaleString("en-US")} left)`,
    );
    more.addEventListener("click", () => {
      const next = from(start + size).flat();
      more.replaceWith(...next);
      next[0].focus({ preventScroll: true });
    });
    return [...drawn, more];
  }
  return from(0);
}

const ICONS = {
  runs: "M3 6h8M7 12h12M14 18h7",
  overview: "M4 4v16h16M9 15v-4M13.5 15V7M18 15v-6",
  spend:
    "M12 3v18M16.5 7.5c-.6-1.3-2.2-2-4.5-2-2.6 0-4.2 1.2-4.2 3.1 0 4.3 8.9 2.1 8.9 6.6 0 2-1.9 3.3-4.7 3.3-2.5 0-4.2-.9-4.8-2.4",
  savings: "M3 7l6.5 6.5 4-4L21 17M21 11.5V17h-5.5",
  errors: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 7.5v5.5M12 16.5v.01",
  filter: "M4 7h16M7 12h10M10 17h4",
  compare: "M4 8h15l-4-4M20 16H5l4 4",
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14M16 16l4 4",
  download: "M12 4v11M7 11l5 5 5-5M5 20h14",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  external: "M14 4h6v6M20 4l-9 9M18 14v6H4V6h6",
  star: "M12 3.5l2.7 5.5 6 .9-4.4 4.2 1.1 6-5.4-2.8-5.4 2.8 1.1-6L3.3 9.9l6-.9z",
  chevron: "M9 6l6 6-6 6",
  arrow: "M5 12h14M13 6l6 6-6 6",
  theme: "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5",
  exit: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
  complete: "M5 12.5l4.5 4.5L19 7.5",
  failed: "M6.5 6.5l11 11M17.5 6.5l-11 11",
  skipped: "M7 12h10",
  running: "M12 4a8 8 0 1 0 8 8",
  pending: "M12 5a7 7 0 1 0 0 14 7 7 0 0 0 0-14",
  info: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 11v5M12 8v.01",
  warning: "M12 4L2.5 20h19zM12 10v4.5M12 17.5v.01",
};

export const icon = (name) =>
  svg("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));
