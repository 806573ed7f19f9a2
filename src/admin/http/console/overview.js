// The pipeline, its charts and its tables, from one answer of /api/status.

const TABLES_SHOWN_MAX = 200;
/** @type {Record<string, string>} */
const STAGE_TONES = { capture: "blue", clog: "amber", apply: "green", feed: "violet" };
const rates = new Chart("rate", { changes: "blue", commits: "green" }, 10);
const lags = new Chart("lag", STAGE_TONES, 0.1);
/** @type {{time: number, changes: number, commits: number} | null} */
let counted = null;

/** @type {(name: string, tone: string, figure: string, ...details: string[]) => HTMLElement} */
const node = (name, tone, figure, ...details) =>
  element("div", "card", element("span", `key ${tone}`, name), element("strong", "", figure), ...details.map((detail) => element("small", "", detail)));

/** @type {(text: string, tone: string) => void} */
function showState(text, tone) {
  Object.assign(byId("state"), { textContent: text, className: `pill ${tone}`, hidden: false });
}

/** @type {(stage: any) => string} */
function stateOf(stage) {
  if (stage.detached) return "detached";
  return stage.state === "running" && stage.waits_for ? `waiting for ${stage.waits_for}` : stage.state;
}

/**
 * A notice for each stage that is not running, and for a journal that one of them has filled.
 * @type {(status: any) => string[]}
 */
function stageNotices(status) {
  const stopped = status.stage_states.filter((/** @type {any} */ each) => each.state !== "running");
  const notices = stopped.map((/** @type {any} */ each) => ({ ...each, cause: [`${each.stage} is ${stateOf(each)}`, each.cause].filter(Boolean).join(": ") }));
  return [status.journal_full, ...notices].filter(Boolean).map((each) => (each.remedy ? `${each.cause}. Remedy: ${each.remedy}` : each.cause));
}

/** @type {(status: any) => void} */
function showPipeline(status) {
  const stages = [{ stage: "capture", position: status.position, ...status.capture }, ...status.stages];
  const [capture, ...readers] = stages.map((each) => {
    const card = node(each.stage, STAGE_TONES[each.stage], duration(each.lag_seconds), `${size(each.lag_bytes)} behind`, each.position);
    const found = status.stage_states.find((/** @type {any} */ it) => it.stage === each.stage);
    if (found && stateOf(found) !== "running") card.append(element("span", `pill ${found.state === "halted" ? "red" : "amber"}`, stateOf(found)));
    return card;
  });
  const open = status.transactions ? `${status.transactions.open} open, ${status.transactions.prepared} prepared` : "not reached";
  const source = node("Postgres", "grey", size(status.wal?.held_bytes), "of WAL held", open);
  const since = status.retained ? ["replayable since", clock(status.retained.from_time)] : [];
  const journal = node("journal", "grey", size(status.journal_bytes), ...since);
  const arrow = () => element("span", "arrow", "→");
  byId("pipeline").replaceChildren(source, arrow(), capture, arrow(), journal, arrow(), ...readers);
  lags.add(Object.fromEntries(stages.map((each) => [each.stage, each.lag_seconds ?? 0])));

  const now = { time: performance.now(), changes: status.capture.changes, commits: status.capture.commits };
  if (counted) {
    const seconds = (now.time - counted.time) / 1000;
    // A restart sets the counts back.
    rates.add({
      changes: Math.max(0, now.changes - counted.changes) / seconds,
      commits: Math.max(0, now.commits - counted.commits) / seconds,
    });
  }
  counted = now;
}

/** @type {(table: any, choose: (name: string) => void) => HTMLElement} */
function tableRow(table, choose) {
  const parts = [["green", table.live], ["amber", table.dead_not_removable], ["red", table.dead - table.dead_not_removable]];
  const share = element("div", "share");
  for (const [tone, versions] of parts) share.appendChild(element("span", tone)).style.flexGrow = versions;
  share.title = `${whole(table.live)} live, ${whole(parts[1][1])} dead and retained, ${whole(parts[2][1])} removable`;
  const stale = table.stale ? [" ", element("span", "pill amber", "stale")] : [];
  const behind = table.behind ? [" ", element("span", "pill amber", "behind")] : [];
  return element(
    "tr", "",
    element("td", "", link(table.table, () => choose(table.table)), ...stale, ...behind),
    element("td", "number", whole(table.live)),
    element("td", "number", whole(table.dead)),
    element("td", "", share),
    element("td", "number", size(table.bytes)),
  );
}

/** @type {(status: any, choose: (name: string) => void) => void} */
function showOverview(status, choose) {
  showState(status.state, ["streaming", "mirroring"].includes(status.state) ? "green" : "amber");
  Object.assign(byId("source"), { textContent: `slot ${status.slot}, publication ${status.publication}`, title: status.source });
  const backfills = status.backfills.slice(0, 5).map((/** @type {any} */ each) => `${each.table} is stale: ${each.obstacle ?? each.reason}`);
  const resends = status.resends.slice(0, 5).map((/** @type {any} */ each) => `${each.table} is being resent: ${each.obstacle ?? each.reason}`);
  const notices = [...stageNotices(status), ...status.warnings, ...backfills, ...resends].filter(Boolean);
  byId("notices").replaceChildren(...notices.map((notice) => element("li", "", notice)));
  showPipeline(status);

  const keys = [["green", "live"], ["amber", "retained"], ["red", "removable"]];
  byId("horizon").replaceChildren(...keys.map(([tone, name]) => element("span", `key ${tone}`, name)));
  const tables = [...status.tables].sort((a, b) => b.live + b.dead - a.live - a.dead);
  const rows = tables.slice(0, TABLES_SHOWN_MAX).map((table) => tableRow(table, choose));
  if (tables.length > rows.length) rows.push(remark(`and ${tables.length - rows.length} smaller ones`, 5));
  refill("tables", rows.length ? rows : [remark("This process keeps no table.", 5)]);
}

/**
 * Leaves alone what has the keyboard's focus, which a new element would lose.
 * @type {(id: string, rows: HTMLElement[]) => void}
 */
function refill(id, rows) {
  if (!byId(id).querySelector(":focus-visible, :active")) byId(id).replaceChildren(...rows);
}
