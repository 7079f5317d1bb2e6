// Elements and wording. Strings only ever become text nodes, so no name can be markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Give `parent` these children, keeping the nodes it has, and so focus, scrolling and clicks. */
export function show(parent, ...children) {
  const wanted = [...fill(new DocumentFragment(), {}, children).childNodes];
  wanted.forEach((next, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName) old.replaceWith(next);
    else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else {
      for (const name of old.getAttributeNames()) {
        if (!next.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      show(old, ...next.childNodes);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const fixed = (value, places) =>
  value.toLocaleString(undefined, {
    minimumFractionDigits: places, maximumFractionDigits: places, signDisplay: "negative",
  });

/** To the second digit of `sd` if there is one, and otherwise to three digits. */
export function number(value, sd) {
  if (!Number.isFinite(value)) return "–";
  const size = sd > 0 ? sd * 10 : Math.abs(value);
  const extreme = sd > 0 ? size < 1e-4 && Math.abs(value) < 1e-4 : size > 0 && size < 1e-4;
  if (extreme || Math.abs(value) >= 1e7) return value.toExponential(1);
  return fixed(value, size ? Math.min(5, Math.max(0, 2 - Math.floor(Math.log10(size)))) : 0);
}

export const exact = (value) => value.toLocaleString(undefined, { maximumSignificantDigits: 7 });

/** [the value, what follows it]. */
export function measure(estimate, gauge) {
  const value = estimate[gauge.field], sd = estimate[`${gauge.field}_sd`];
  if (!Number.isFinite(value)) return ["–", ""];
  return [number(value, sd), `${sd > 0 ? ` ± ${number(sd, sd)}` : ""} ${gauge.unit}`.trimEnd()];
}

/** As much of the date and time as its distance from today calls for. */
export function moment(time) {
  const date = new Date(time), now = new Date(), day = { day: "numeric", month: "short" };
  if (date.toDateString() === now.toDateString()) return date.toLocaleTimeString();
  if (Math.abs(now - date) > 180 * 86400e3) return date.toLocaleString(undefined, { ...day, year: "numeric" });
  return date.toLocaleString(undefined, { ...day, hour: "numeric", minute: "2-digit" });
}
