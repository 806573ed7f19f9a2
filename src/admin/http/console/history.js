// Aborted transactions with their rows, and one row's versions on a timeline.

const VALUE_CHARACTERS_MAX = 200;
/** @type {Record<string, string>} */
const OPERATIONS = { c: "insert", u: "update", d: "delete", t: "truncate" };
/** The xid below which aborts are listed; empty for the newest. */
let abortsBelow = "";
/** @type {any[]} */
let knownTables = [];

/** @type {(row: any, before?: any) => HTMLElement} */
function values(row, before) {
  const members = Object.entries(row ?? {}).flatMap(([name, value]) => {
    const text = JSON.stringify(value);
    const shown = `${name}=${text.length > VALUE_CHARACTERS_MAX ? `${text.slice(0, VALUE_CHARACTERS_MAX)}…` : text}`;
    return [before && JSON.stringify(before[name]) !== text ? element("mark", "", shown) : shown, " "];
  });
  return element("div", "mono", ...members);
}

async function showAborts() {
  const { items, more } = await api(`audit?limit=30${abortsBelow && `&to_xid=${abortsBelow}`}`);
  const rows = items.map((/** @type {any} */ abort) => {
    const tables = abort.tables.map((/** @type {any} */ each) => `${whole(each.inserts + each.updates + each.deletes + each.truncates)} in ${each.table}`);
    return element(
      "tr", "",
      element("td", "", tables.length ? link(String(abort.xid), () => showRolledBack(abort.xid)) : String(abort.xid)),
      element("td", "", element("span", `pill ${tables.length ? "red" : "grey"}`, abort.seen)),
      element("td", "", clock(abort.time)),
      element("td", tables.length ? "" : "muted", tables.join(", ") || "no rows were sent"),
    );
  });
  refill("aborts", rows.length ? rows : [remark("None is on record.", 4)]);
  /** @type {(id: string, hidden: boolean, below: string) => void} */
  const pager = (id, hidden, below) => Object.assign(byId(id), { hidden, onclick: () => ((abortsBelow = below), showAborts()) });
  pager("newest", !abortsBelow, "");
  pager("older", !more, String(items.at(-1)?.xid));
}

/** @type {(xid: number) => Promise<void>} */
async function showRolledBack(xid) {
  let rows;
  try {
    const { items, more } = await api(`audit/${xid}/rows`, true);
    rows = items.map((/** @type {any} */ change) =>
      element("tr", "", element("td", "", OPERATIONS[change.op]), element("td", "", change.table), element("td", "mono", values(change.after ?? change.before))),
    );
    if (more) rows.push(remark(`For the rest: pgwake audit --xid ${xid} --rows`, 3));
  } catch (error) {
    rows = [remark(String(error), 3)];
  }
  byId("abort-title").textContent = `Rolled back by xid ${xid}`;
  byId("abort-rows").replaceChildren(...rows);
  byId("abort").hidden = false;
}

/** @type {(tables: any[]) => void} */
function offerTables(tables) {
  const names = (/** @type {any[]} */ list) => JSON.stringify(list.map((table) => [table.table, table.key]));
  byId("history").hidden = !tables.length;
  if (names(tables) === names(knownTables)) return;
  knownTables = tables;
  byId("row-table").replaceChildren(...tables.map((table) => new Option(table.table, table.table)));
  if (tables.length) chooseTable(tables[0].table);
}

/** @type {(name: string) => void} */
function chooseTable(name) {
  byId("row-table").value = name;
  const key = knownTables.find((table) => table.table === name).key;
  const field = (/** @type {string} */ column) =>
    element("label", "", `${column || "column=value"} `, Object.assign(element("input", ""), { name: column, required: true }));
  byId("row-key").replaceChildren(...(key.length ? key : [""]).map(field));
  byId("timeline").replaceChildren();
  byId("row-note").textContent = "";
}

/** @type {(lsn: string) => bigint} */
const lsnValue = (lsn) => BigInt(`0x${lsn.split("/").map((half) => half.padStart(8, "0")).join("")}`);

/** @type {(version: any) => [string, string]} */
function standing(version) {
  if (version.xmin_state === "aborted") return ["red", "aborted"];
  if (version.xmin_state !== "committed") return ["violet", version.xmin_state.replace("_", " ")];
  return version.xmax_state === "committed" ? ["grey", "dead"] : ["green", "live"];
}

async function showVersions() {
  const query = new URLSearchParams({ table: byId("row-table").value });
  for (const { name, value } of byId("row-key").querySelectorAll("input")) query.append("where", name ? `${name}=${value}` : value);
  try {
    const answer = await api(`versions?${query}`, true);
    byId("row-note").textContent = `${answer.more ? "the oldest " : ""}${answer.items.length} stored`;
    drawTimeline(answer);
  } catch (error) {
    byId("row-note").textContent = String(error);
  }
}

/**
 * Each LSN gets one step, whatever WAL lies between: a short-lived version would have no width otherwise.
 * @type {(answer: any) => void}
 */
function drawTimeline({ items, horizon }) {
  const ends = (/** @type {any} */ version) => (version.xmax_state === "committed" ? version.xmax_lsn : null);
  const lsns = new Set([horizon.position, ...items.flatMap((/** @type {any} */ each) => [each.xmin_lsn, ends(each)]).filter(Boolean)]);
  const steps = [...lsns].sort((a, b) => Number(lsnValue(a) - lsnValue(b)));
  const place = (/** @type {string} */ lsn) => steps.indexOf(lsn) / steps.length;
  /** @type {any} */
  let before;
  const lanes = items.map((/** @type {any} */ version) => {
    const [tone, word] = standing(version);
    const span = element("div", `span ${tone}`, `${version.xmin === 2 ? "copy" : version.xmin} ${word}`);
    const from = place(version.xmin_lsn);
    const to = tone === "red" ? from + 1 / steps.length : ends(version) ? place(ends(version)) : 1;
    Object.assign(span.style, { left: `${100 * from}%`, width: `${100 * (to - from)}%` });
    span.title = `xmin ${version.xmin} (${version.xmin_state}) at ${version.xmin_lsn}`;
    if (version.xmax) span.title += `, xmax ${version.xmax} (${version.xmax_state}) at ${version.xmax_lsn}`;
    const lane = element("div", "version", element("div", "track", span), values(version.row, before));
    if (tone !== "red") before = version.row;
    return lane;
  });
  const line = element("div", "horizon", `horizon: xmin ${horizon.xmin}, ${clock(horizon.time)}`);
  line.style.left = `${50 * place(horizon.position)}%`;
  byId("timeline").replaceChildren(...(lanes.length ? [line, ...lanes] : []));
}
