// Keeps the page current without losing the reader's scroll position, zoom or typing.
"use strict";

const SHORTEST_PAUSE_MS = 5000;
const LONGEST_PAUSE_MS = 60000;
const PAUSE_PER_WAIT = 10; // a page that is slow to make is asked for less often
const TIMEOUT_MS = 30000;

function isSameKind(old, fresh) {
  return old.nodeName === fresh.nodeName && old.id === fresh.id;
}

function purgeCharts(node) {
  if (node.nodeType !== Node.ELEMENT_NODE) return;
  for (const element of [node, ...node.querySelectorAll("[data-figure]")]) {
    if (element.dataset.figure) window.Plotly?.purge(element);
  }
}

function update(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.dataset.figure) {
    old.dataset.figure = fresh.dataset.figure; // the rest of it is plotly's
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  const unused = [...old.childNodes];
  [...fresh.childNodes].forEach((child, position) => {
    const found = unused.findIndex((candidate) => isSameKind(candidate, child));
    const node = found < 0 ? child : unused.splice(found, 1)[0];
    if (found >= 0) update(node, child);
    if (old.childNodes[position] !== node) old.insertBefore(node, old.childNodes[position] ?? null);
  });
  for (const node of unused) {
    purgeCharts(node);
    node.remove();
  }
}

async function refresh() {
  const warning = document.getElementById("stale");
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    update(document.querySelector("main"), page.querySelector("main"));
    document.getElementById("done")?.remove();
    warning.hidden = true;
  } catch {
    const asOf = document.getElementById("as-of").textContent;
    warning.textContent = `Not live: the operator does not answer. This is how things were at ${asOf}.`;
    warning.hidden = false;
  }
  await window.drawCharts?.();
}

function whenVisible() {
  return new Promise((resolve) => {
    if (document.hidden) document.addEventListener("visibilitychange", resolve, { once: true });
    else resolve();
  });
}

async function keepFresh(lastWaitMs) {
  const pause = Math.min(Math.max(PAUSE_PER_WAIT * lastWaitMs, SHORTEST_PAUSE_MS), LONGEST_PAUSE_MS);
  await new Promise((resolve) => setTimeout(resolve, pause));
  await whenVisible();
  const started = performance.now();
  try {
    await refresh();
  } finally {
    keepFresh(performance.now() - started);
  }
}

// The word that an action was done must not come back with a reload or a bookmark.
const address = new URL(location.href);
address.searchParams.delete("done");
history.replaceState(null, "", address);
keepFresh(0);
