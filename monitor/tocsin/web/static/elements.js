// Building and patching the DOM. Strings only ever become text nodes, never markup.

/** An element from "tag.class.class", optional attributes, and children. */
function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag || "div");
  if (classes.length) node.className = classes.join(" ");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") node.style.cssText = value;
    else if (name === "spec" || name.startsWith("on")) node[name] = value;
    else if (value != null && value !== false) node.setAttribute(name, value);
  }
  node.append(...nodes(children));
  return node;
}

function nodes(children) {
  return [children].flat(Infinity).filter((child) => child != null && child !== false);
}

/** Give a node these children by changing it in place, so that focus and selection survive. */
function patch(parent, children) {
  const wanted = nodes(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old instanceof Text) old.data !== fresh.data && (old.data = fresh.data);
    else patchElement(old, fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patchElement(old, fresh) {
  if (old instanceof Widget) {
    old.spec = fresh.spec;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (value === old.getAttribute(name) || name === "open") continue;
    if (value === null) old.removeAttribute(name);
    else if (name === "style") old.style.cssText = fresh.style.cssText;
    else old.setAttribute(name, value);
  }
  for (const handler of ["onclick", "oninput"]) old[handler] = fresh[handler];
  patch(old, [...fresh.childNodes]);
}

/** An element that draws itself from a `spec`, and keeps its own state when that is replaced. */
class Widget extends HTMLElement {
  #spec;

  get spec() {
    return this.#spec;
  }

  set spec(spec) {
    const changed = this.isConnected && JSON.stringify(spec) !== JSON.stringify(this.#spec);
    this.#spec = spec;
    if (changed) this.draw();
  }

  connectedCallback() {
    this.draw();
  }
}

function section(title, aside, ...children) {
  return el("section", el("header", el("h2", title), aside), children);
}

function empty(title, explanation) {
  return el(".empty", el("strong", title), explanation && el("p", explanation));
}

function pill(tone, text) {
  return el(`span.pill.${tone}`, text);
}

/** Text from the data, set apart so that its direction and emptiness cannot mislead. */
function datum(text) {
  return text === "" ? el("i.muted", "(blank)") : el("bdi", text);
}

/** Keeps a line from breaking at a date's hyphens. */
function unbroken(text) {
  if (typeof text !== "string") return text;
  return text
    .split(/(\d{4}-\d\d-\d\d)/)
    .map((part, at) => (at % 2 ? el("span.whole", part) : part));
}

/** Tiles from [label, value, remark] rows. */
function facts(rows) {
  const tile = ([label, value, remark]) =>
    el(
      "div",
      el("dt", label),
      el("dd", el("strong", value), remark && el("span", unbroken(remark))),
    );
  return el("dl.facts", nodes(rows.map((row) => row && tile(row))));
}

function meter(share, tone) {
  const width = `width: ${100 * Math.max(0, Math.min(share, 1))}%`;
  return el(`span.meter.${tone}`, { "aria-hidden": "true" }, el("span", { style: width }));
}
