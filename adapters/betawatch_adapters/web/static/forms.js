// Sends forms to the JSON API, and shows a refusal beside the form.

import { refresh } from "./live.js";

export async function post(form, address, body) {
  if (form.ariaBusy) return null;
  const output = form.querySelector("output");
  output.textContent = "";
  form.setAttribute("aria-busy", "true");
  try {
    // The page's own address may hold a password, which fetch refuses.
    const response = await fetch(new URL(address, location.origin + location.pathname), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    if (response.ok) return await response.text();
    output.textContent = (await response.json()).detail;
  } catch {
    output.textContent = "The agent did not confirm this. Try again.";
  } finally {
    form.removeAttribute("aria-busy");
  }
  return null;
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.dataset.post) return;
  event.preventDefault();
  const fields = [...new FormData(form)].filter(([, value]) => value !== "");
  if ((await post(form, form.dataset.post, Object.fromEntries(fields))) === null) return;
  const { id } = form.closest("[tabindex]");
  form.closest("details")?.removeAttribute("open");
  form.reset();
  await refresh();
  // The button that had the focus is gone.
  (document.getElementById(id) ?? document.querySelector("main")).focus({ preventScroll: true });
});

// By the second click of a double one, another alert may have moved under the pointer.
document.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("[data-post] button")) event.preventDefault();
});
