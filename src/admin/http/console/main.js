// Signing in, the theme, and the refresh.

const REFRESH_MILLIS = 1000;
let timer = 0;

/** @type {(isSignedIn: boolean) => void} */
function showConsole(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  /** @type {HTMLElement} */ (document.querySelector("main")).hidden = !isSignedIn;
}

async function refresh() {
  try {
    if (!document.hidden) {
      const status = await api("status");
      showConsole(true);
      offerTables(status.tables);
      showOverview(status, (name) => (chooseTable(name), byId("row-key").querySelector("input").focus()));
      await showAborts();
    }
  } catch (error) {
    if (error instanceof SignedOut) {
      showState("signed out", "grey");
      return showConsole(false);
    }
    showState("not answering", "red");
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, REFRESH_MILLIS);
}

/** The token leaves the address bar at once, so that it is not copied or bookmarked with it. */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.token = token;
    history.replaceState(null, "", location.pathname);
  }
  refresh();
}

/** @type {(id: string, act: () => unknown) => void} */
function onSubmit(id, act) {
  byId(id).onsubmit = (/** @type {Event} */ event) => (event.preventDefault(), act());
}

onSubmit("sign-in", () => ((sessionStorage.token = byId("token").value.replace(/[^!-~]/g, "")), refresh()));
onSubmit("row-form", showVersions);
byId("row-table").onchange = () => chooseTable(byId("row-table").value);
byId("abort-close").onclick = () => (byId("abort").hidden = true);
byId("theme").onclick = () => {
  const isDark = localStorage.theme ? localStorage.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  document.documentElement.dataset.theme = localStorage.theme = isDark ? "light" : "dark";
};
if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
addEventListener("hashchange", takeToken);
takeToken();
