// Builds the page from nodes, never from markup: a peer's text can only ever be text.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {Element} E
 * @param {E} node
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  for (const child of children) if (child) node.append(child);
  return node;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => HTMLElement} */
export const el = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Sets a length as a share of the parent's. The content policy forbids style attributes.
 * @type {(node: HTMLElement, property: "left" | "width", share: number) => HTMLElement}
 */
export function placed(node, property, share) {
  node.style[property] = `${(100 * Math.min(1, Math.max(0, share))).toFixed(1)}%`;
  return node;
}

/**
 * Gives an element these children, touching only what differs, so that a
 * selection, a tooltip and the scroll position outlive a refresh.
 * @type {(id: string, ...children: Child[]) => void}
 */
export const show = (id, ...children) => patch(byId(id), el("div", {}, ...children));

/** @type {(old: Element, next: Element) => void} */
function patch(old, next) {
  const wanted = [...next.childNodes];
  const present = [...old.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((want, i) => {
    const have = present[i];
    if (!have) old.append(want);
    else if (have instanceof Element && want instanceof Element && have.cloneNode().isEqualNode(want.cloneNode())) patch(have, want);
    else if (!have.isEqualNode(want)) have.replaceWith(want);
  });
}
