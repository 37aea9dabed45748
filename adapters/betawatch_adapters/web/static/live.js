// Asks the agent every few seconds whether the page has changed, and says so if it gets no answer.

import { morph } from "./morph.js";

const PAUSE = 2000;
const TIMEOUT = 10000;
let revision = document.body.dataset.revision;
let heard = new Date();
let turn = Promise.resolve();

// One at a time, so that an old answer never replaces a newer.
export function refresh() {
  return (turn = turn.then(update).then(() => showContact(true), () => showContact(false)));
}

async function update() {
  const response = await fetch(location.origin + location.pathname + location.search, {
    headers: { "If-None-Match": revision },
    signal: AbortSignal.timeout(TIMEOUT),
  });
  if (response.status === 304) return;
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of ["#menu", "main"]) {
    morph(document.querySelector(part), page.querySelector(part));
  }
  document.title = page.title;
  revision = page.body.dataset.revision;
}

function showContact(live) {
  if (live) heard = new Date();
  else if (!document.body.classList.contains("lost")) document.title = `No contact · ${document.title}`;
  if (!live) revision = "";
  document.body.classList.toggle("lost", !live);
  document.querySelector("#connection").textContent = live ? "Live" : "No contact";
  document.querySelector("#lost").hidden = live;
  document.querySelector("#lost time").textContent = heard.toLocaleString([], {
    dateStyle: "medium",
    timeStyle: "long",
  });
}

async function poll() {
  const start = performance.now();
  await refresh();
  // A page that is costly to make is asked for less often.
  setTimeout(poll, Math.min(TIMEOUT, Math.max(PAUSE, 5 * (performance.now() - start))));
}

document.addEventListener("visibilitychange", () => document.hidden || refresh());
poll();
