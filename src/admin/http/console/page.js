// Elements, formats and the API. Whatever comes from the API enters the page as a text node.
"use strict";

/** @type {(id: string) => any} */
const byId = (id) => document.getElementById(id);

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @type {(text: string, onclick: () => unknown) => HTMLElement} */
const link = (text, onclick) => Object.assign(element("button", "link", text), { onclick });

/** @type {(text: string, columns: number) => HTMLElement} */
const remark = (text, columns) => element("tr", "", Object.assign(element("td", "muted", text), { colSpan: columns }));

/** @type {(value: number) => string} */
const whole = (value) => Math.round(value).toLocaleString("en");

/** @type {(bytes: number | null | undefined) => string} */
function size(bytes) {
  if (bytes == null) return "–";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(seconds: number | null) => string} */
function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 100) return `${seconds.toFixed(1)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** @type {(time: string) => string} */
function clock(time) {
  const date = new Date(time);
  return Date.now() - date.getTime() < 864e5 ? date.toLocaleTimeString("en-GB") : date.toLocaleString("en-GB");
}

/**
 * A number that JavaScript would round keeps its digits.
 * @type {(key: string, value: unknown, context?: {source?: string}) => unknown}
 */
const exact = (_key, value, context) =>
  typeof value === "number" && context?.source && String(value) !== context.source
    ? /** @type {any} */ (JSON).rawJSON(context.source)
    : value;

class SignedOut extends Error {}

/** @type {(path: string, holdsRows?: boolean) => Promise<any>} */
async function api(path, holdsRows = false) {
  const response = await fetch(`api/${path}`, { headers: { Authorization: `Bearer ${sessionStorage.token}` } });
  if (response.status === 401) throw new SignedOut();
  const body = JSON.parse(await response.text(), holdsRows ? exact : undefined);
  if (!response.ok) throw new Error([body.error, body.remedy].filter(Boolean).join(": "));
  return body;
}
