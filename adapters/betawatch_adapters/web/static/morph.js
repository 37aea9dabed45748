// Brings a page up to date in place, so that focus, open forms and typed text survive.

const key = (node) => `${node.nodeName}#${node.id ?? ""}`;
const READERS_OWN = ["open", "aria-busy"];
// What a script fills in, and a list that would slide away under the form that is open in it.
const LEFT_ALONE = "line-chart, output, #inspection, .entries:has([open])";

export function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && !READERS_OWN.includes(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (!old.matches(LEFT_ALONE)) morphChildren(old, fresh);
}

function morphChildren(old, fresh) {
  const spare = [...old.childNodes];
  const pairs = [...fresh.childNodes].map((child) => {
    const index = spare.findIndex((each) => key(each) === key(child));
    return [index < 0 ? null : spare.splice(index, 1)[0], child];
  });
  spare.forEach((each) => each.remove());
  pairs.forEach(([kept, child], place) => {
    const node = kept ?? child;
    if (old.childNodes[place] !== node) old.insertBefore(node, old.childNodes[place] ?? null);
    if (kept) morph(kept, child);
  });
}
