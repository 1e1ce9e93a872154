// Draw text of any length in pieces, because laying out a megabyte at once would freeze the page.

import { h } from "../dom.js";
import * as format from "../format.js";

const PIECE = 10_000;
const LARGEST_JSON = 200_000;

/**
 * Draw the start of `text` and a button for the rest, which is laid out as it scrolls into view.
 */
export function longText(text, first = 2000) {
  if (text.length <= first * 1.2) return h("div.text", text);
  const holder = h("div.text", `${text.slice(0, boundary(text, 0, first))}… `);
  function showAll() {
    const pieces = [];
    for (let start = 0, end; start < text.length; start = end) {
      end = boundary(text, start, start + PIECE);
      pieces.push(h("div.piece", text.slice(start, end)));
    }
    const whole = h("div.text.whole", { tabindex: 0 }, pieces);
    holder.replaceWith(whole);
    whole.focus({ preventScroll: true });
  }
  holder.append(
    h("button.more", { onclick: showAll }, `Show all ${format.count(text.length)} characters`),
  );
  return holder;
}

/** Find a cut near `end`: after a line or a word if possible, and never inside a character. */
function boundary(text, start, end) {
  if (end >= text.length) return text.length;
  const near = text.slice(Math.max(start, end - 200), end);
  const gap = near.includes("\n") ? near.lastIndexOf("\n") : near.lastIndexOf(" ");
  if (gap >= 0) return end - near.length + gap + 1;
  return text.codePointAt(end - 1) > 0xffff ? end + 1 : end;
}

/** Draw text like `longText`, but indent JSON if parsing and printing it changes nothing else. */
export function readable(text) {
  if (text.length > LARGEST_JSON || !/^\s*[[{]/.test(text)) return longText(text);
  try {
    const value = JSON.parse(text);
    const skeleton = (json) => json.replace(/"(?:[^"\\]|\\.)*"/g, "").replace(/\s+/g, "");
    if (skeleton(JSON.stringify(value)) === skeleton(text))
      return h("div.mono", longText(JSON.stringify(value, null, 2)));
  } catch {
    // The text is not JSON after all, so it is shown as it is.
  }
  return longText(text);
}
