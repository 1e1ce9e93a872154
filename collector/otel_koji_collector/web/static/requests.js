import { queryOf } from "./address.js";

export const get = (path, query, signal) => send(path + queryOf(query), { signal });

export const post = (path, body) =>
  send(path, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });

async function send(url, options) {
  let response;
  try {
    response = await fetch(`.${url}`, options); // relative, since a proxy may add a prefix
  } catch (error) {
    throw options.signal?.aborted ? error : new Error("The collector does not answer.");
  }
  if (response.status === 401) location.reload(); // which brings the sign-in page
  const body = await response.text();
  if (response.ok) return body ? JSON.parse(body) : null;
  const isProblem = response.headers.get("Content-Type")?.includes("json");
  const detail = isProblem ? JSON.parse(body).detail : `The collector answered ${response.status}.`;
  throw Object.assign(new Error(detail), { status: response.status });
}

/** Call `work` again and again, never twice at once, and not while the tab is hidden. */
export async function repeat(work, pauseMs, signal) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    if (signal.aborted) return;
    if (!document.hidden) await work();
  }
}
