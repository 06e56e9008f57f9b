// Views describe elements with h, and render changes the document to match. It touches only what
// differs, so a refresh keeps the focus, the selection and what has been typed.

const SVG = 'http://www.w3.org/2000/svg';

class Description {
  constructor(tag, props, children) {
    Object.assign(this, {tag, props, children});
  }
}

// h describes an element: h('a.button', {href}, 'Open'). The props may be left out. Among them `key`
// names an element in a list, `on…` is a listener, `style` an object, and the others are attributes.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  const props = children[0]?.constructor === Object ? children.shift() : {};
  return new Description(tag, {...props, class: [...classes, props.class].filter(Boolean).join(' ') || null}, children);
}

const named = {'\n': '\\n', '\r': '\\r', '\t': '\\t'};

// visible spells out what would hide, break a line or turn text round, as the command line does.
// All text goes through it on its way into the document.
export function visible(text) {
  return String(text).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, c => {
    const hex = c.codePointAt(0).toString(16);
    return named[c] ?? (hex.length > 4 ? '\\U' + hex.padStart(8, '0') : '\\u' + hex.padStart(4, '0'));
  });
}

const absent = value => value === null || value === undefined || value === false;

// A child without a key is known by its place, in which absent siblings count.
function* keyed(children, path = '') {
  for (const [i, child] of children.entries()) {
    if (Array.isArray(child)) yield* keyed(child, `${path}${i}.`);
    else if (child instanceof Description) yield [`${child.tag} ${path}${absent(child.props.key) ? i : '=' + child.props.key}`, child];
    else if (!absent(child) && child !== '') yield [`${path}${i}`, visible(child)];
  }
}

const keys = new WeakMap();
const applied = new WeakMap();

export function render(parent, ...children) {
  const old = new Map([...parent.childNodes].map(node => [keys.get(node), node]));
  const wanted = [];
  for (const [key, child] of keyed(children)) {
    const node = old.get(key) ?? create(parent, child);
    old.delete(key);
    keys.set(node, key);
    if (child instanceof Description) update(node, child);
    else if (node.data !== child) node.data = child;
    wanted.push(node);
  }
  arrange(parent, wanted);
}

function create(parent, child) {
  if (!(child instanceof Description)) return document.createTextNode('');
  if (child.tag === 'svg' || parent.namespaceURI === SVG) return document.createElementNS(SVG, child.tag);
  return document.createElement(child.tag);
}

function update(element, {props, children}) {
  const before = applied.get(element) ?? {};
  for (const name of Object.keys({...before, ...props})) {
    const value = props[name];
    if (name === 'key' || value === before[name]) continue;
    if (name.startsWith('on')) element[name] = value ?? null;
    else if (name === 'style') for (const property in value) element.style.setProperty(property, value[property]);
    else if (absent(value)) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? '' : visible(value));
  }
  applied.set(element, props);
  render(element, ...children);
}

function arrange(parent, wanted) {
  const kept = new Set(wanted);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    // A node that is moved loses the focus and the selection, so the others go round it.
    while (next !== node && node.parentNode === parent && inUse(node)) {
      next = next.nextSibling;
      next.previousSibling.remove();
    }
    if (next === node) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

const inUse = node => node.contains(document.activeElement) || node.contains(getSelection().anchorNode);
