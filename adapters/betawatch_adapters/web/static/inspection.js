// The inspection form. Only what has been previewed can be saved.

import { post } from "./forms.js";
import { refresh } from "./live.js";

const form = document.querySelector("#inspection");
const [effect, save, saved] = ["#effect", "#save", "#saved"].map((id) => document.querySelector(id));
let previewed = null;

function entered() {
  const values = {};
  for (const field of form.querySelectorAll("[data-channel]")) {
    const text = field.querySelector(".value").value.trim().replace("−", "-");
    const kind = field.querySelector(".kind")?.value;
    // What is not a number goes as typed, and the agent says what is wrong with it.
    const value = Number.isFinite(Number(text)) ? Number(text) : text;
    if (text) values[field.dataset.channel] = kind ? { [kind]: value } : value;
  }
  return { values, time: form.elements.time.value || null };
}

function show(html) {
  effect.innerHTML = html ?? "";
  save.hidden = !html;
  saved.hidden = true;
}

form.addEventListener("input", () => show(null));

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const inspection = entered();
  const html = await post(form, form.dataset.preview, inspection);
  if (JSON.stringify(inspection) !== JSON.stringify(entered())) return; // Edited meanwhile.
  // With an id it counts once, however often Save is pressed.
  const id = `inspection-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  previewed = { ...inspection, id };
  show(html);
  if (html) save.scrollIntoView({ block: "nearest" });
});

save.addEventListener("click", async () => {
  if ((await post(form, form.dataset.save, previewed)) === null) return;
  form.reset();
  show(null);
  saved.hidden = false;
  saved.focus();
  await refresh();
});
