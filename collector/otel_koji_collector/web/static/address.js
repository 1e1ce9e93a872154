// Read and change a page's state, which is kept in the URL's fragment: #/section/id?name=value.

export function here() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const [section, id] = path.split("/");
  return { section: section || "runs", id, params: Object.fromEntries(new URLSearchParams(query)) };
}

export function queryOf(params = {}) {
  const query = String(new URLSearchParams(Object.entries(params).filter(([, value]) => value)));
  return query && `?${query}`;
}

export const link = (path, params) => `#/${path}${queryOf(params)}`;

/** Change some of the current page's parameters. A list then returns to its first page. */
export function change(changes) {
  const { section, params } = here();
  location.hash = link(section, { ...params, cursor: null, ...changes });
}

export const refresh = () => dispatchEvent(new HashChangeEvent("hashchange"));
