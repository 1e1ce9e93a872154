// Small elements that several pages share: cards, badges, notices, tables and buttons.

import { h, icon } from "./dom.js";

export const heading = (title, ...actions) =>
  h("div.heading", h("h1", title), h("div.actions", actions));

export const crumbs = (above, here) =>
  h("nav.crumbs", { "aria-label": "Breadcrumb" }, above, icon("chevron"), here);

export const card = (title, aside, ...body) =>
  h("section.card", { "aria-label": title }, h("div.card-head", h("h2", title), aside), body);

export const tile = (label, value, note) =>
  h("div.tile", h("dt", label), h("dd.figure", value), note && h("dd.muted", note));

export const notice = (tone, ...body) =>
  h(`div.notice.${tone}`, icon(tone === "info" ? "info" : "warning"), h("div", body));

export const blank = (title, ...body) => h("div.blank", h("h2", title), body);

export const emptyCard = (title, ...body) => h("div.card", blank(title, body));

/** Draw a request's answer with `draw`. If the collector refused a parameter, show the reason. */
export const orRefusal = (asked, draw) =>
  asked.then(draw, (error) => {
    if (error.status !== 400) throw error;
    return emptyCard("A filter cannot be used", h("p", { role: "alert" }, error.message));
  });

export const meter = (fraction, color) =>
  h(
    "span.meter",
    h("i", { style: { width: `${100 * fraction}%`, background: `var(--${color})` } }),
  );

export const statusMark = (status) =>
  h(`span.mark.${status}`, { role: "img", "aria-label": status, title: status }, icon(status));

export const statusBadge = (status) => h(`span.badge.${status}`, icon(status), status);

export const piiBadge = (kinds, spelled = false) =>
  kinds.length > 0 &&
  h(
    "span.badge.warn",
    { title: `PII: ${kinds.join(", ")}` },
    spelled ? `PII: ${kinds.join(", ")}` : "PII",
  );

/** Draw the "in doubt" badge. `context.doubts` has the meaning and the remedy of each code. */
export const doubtBadge = (codes, { doubts }) =>
  codes.length > 0 &&
  h(
    "span.badge.warn",
    { title: codes.map((code) => doubts[code]?.meaning ?? code).join("\n") },
    "in doubt",
  );

export const doubtNotices = (codes, { doubts }) =>
  codes.map((code) =>
    notice("warn", h("strong", doubts[code]?.meaning ?? code), " ", withCode(doubts[code]?.remedy)),
  );

/** Draw a message from the collector, showing the text between backticks as code. */
export const withCode = (text = "") =>
  text.split("`").map((part, index) => (index % 2 ? h("code", part) : part));

export const stageColor = ({ status, order }) =>
  status === "failed"
    ? "var(--bad-fill)"
    : status === "skipped"
      ? "var(--faint)"
      : `var(--stage-${order % 8})`;

/** Return the CSS position of an interval on a timeline of `total` milliseconds. */
export const placed = (offset, length, total) => ({
  left: `min(${(100 * offset) / total}%, 100% - 2px)`,
  width: `${(100 * length) / total}%`,
});

/** Draw a table. A column "Name.class" gives a heading and its CSS class. ["Name"] is not split. */
export function table(kind, columns, body) {
  const head = columns.map((column) => {
    const [name, ...classes] = Array.isArray(column) ? column : column.split(".");
    return h(["th", ...classes].join("."), { scope: "col" }, name);
  });
  return h(`table.${kind}`, h("thead", h("tr", head)), body);
}

let toastTimer;

export function toast(message) {
  const element = document.getElementById("toast");
  element.textContent = message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 4000);
}

export const copyButton = (label, read) =>
  h(
    "button.button",
    { type: "button", onclick: (event) => copy(read(), event.currentTarget) },
    icon("copy"),
    label,
  );

async function copy(text, button) {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    // Browsers have no clipboard API over plain HTTP, except on localhost.
    const holder = document.body.appendChild(h("textarea.unseen", text));
    holder.select();
    const copied = document.execCommand("copy");
    holder.remove();
    button.focus();
    if (!copied) return toast("The browser refused to copy");
  }
  toast("Copied");
}
